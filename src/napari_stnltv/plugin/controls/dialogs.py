"""Asking for a file."""

from collections.abc import Mapping
from pathlib import Path

from magicgui import widgets
from qtpy.QtWidgets import QFileDialog, QWidget


def file_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def folder_to_use(parent: QWidget, title: str, start: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, start)
    return Path(name) if name else None


def file_to_save(
    parent: QWidget, title: str, proposal: str, kinds: Mapping[str, str] | None = None
) -> Path | None:
    """`kinds` names the format of each extension; by default there is only the proposal's.

    The dialog adds the extension itself, and so asks before that very file is replaced.
    """
    kinds = kinds or {Path(proposal).suffix: Path(proposal).suffix[1:].upper()}
    suffixes = {f"{name} (*{suffix})": suffix for suffix, name in kinds.items()}
    dialog = QFileDialog(parent, title, proposal, ";;".join(suffixes))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)

    def use(kind: str) -> None:
        name = Path(next(iter(dialog.selectedFiles()), proposal)).name
        ending = max((suffix for suffix in kinds if name.endswith(suffix)), key=len, default="")
        dialog.setDefaultSuffix(suffixes[kind])
        dialog.selectFile(name.removesuffix(ending).removesuffix(".ome") + suffixes[kind])

    first = max(suffixes, key=lambda kind: len(suffixes[kind]) * proposal.endswith(suffixes[kind]))
    dialog.selectNameFilter(first)
    dialog.setDefaultSuffix(suffixes[first])
    dialog.filterSelected.connect(use)
    path = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return path


def spectra_field() -> widgets.FileEdit:
    kinds = "Spectra (*.csv *.tsv *.txt *.sli *.hdr *.npy *.mat);;All files (*)"
    field = widgets.FileEdit(filter=kinds)
    field.choose_btn.text = "…"
    return field


def chosen_file(field: widgets.FileEdit) -> Path | None:
    text = field.line_edit.value.strip()
    return Path(text) if text else None
