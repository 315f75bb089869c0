"""Asking for a file, or for a decision."""

from collections.abc import Mapping
from pathlib import Path

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget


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


def decision(parent: QWidget, title: str, text: str, answers: Mapping[str, str]) -> str | None:
    """The key of the answer that is pressed, of which the first is proposed; None for Cancel."""
    box = QMessageBox(QMessageBox.Icon.Warning, title, text, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    role = QMessageBox.ButtonRole.AcceptRole
    buttons = {key: box.addButton(words, role) for key, words in answers.items()}
    box.addButton(QMessageBox.StandardButton.Cancel)
    box.setDefaultButton(next(iter(buttons.values())))
    box.exec()
    box.deleteLater()
    return next((key for key, each in buttons.items() if each is box.clickedButton()), None)


def spectra_field() -> widgets.FileEdit:
    kinds = "Spectra (*.csv *.tsv *.txt *.sli *.hdr *.npy *.mat);;All files (*)"
    field = widgets.FileEdit(filter=kinds)
    field.choose_btn.text = "…"
    return field


def chosen_file(field: widgets.FileEdit) -> Path | None:
    text = field.line_edit.value.strip()
    return Path(text) if text else None
