"""The frame of an HTML page: its sections, tables and pictures."""

from gpukit.report.page import Markup, Page, Picture, Section, Table

__all__ = ["Markup", "Page", "Picture", "Section", "Table"]
