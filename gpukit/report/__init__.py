"""The frame of an HTML page: its sections, tables and pictures."""

from gpukit.report.page import Item, Markup, Page, Picture, Section, Table, render

__all__ = ["Item", "Markup", "Page", "Picture", "Section", "Table", "render"]
