"""Asking for a file."""

from pathlib import Path

from magicgui import widgets
from qtpy.QtWidgets import QFileDialog, QWidget


def file_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def file_to_save(parent: QWidget, title: str, proposal: str) -> Path | None:
    """The dialog adds the proposal's extension itself, and so asks before that file is replaced."""
    suffix = Path(proposal).suffix
    dialog = QFileDialog(parent, title, proposal, f"{suffix[1:].upper()} (*{suffix})")
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(suffix)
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
