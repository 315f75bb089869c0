"""A page that shows what a restoration did: its pictures, its words, and their layout."""

from napari_stnltv.presentation.report.page import report

__all__ = ["report"]
