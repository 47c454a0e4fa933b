"""The HTML page, made from a run's stores alone."""

from gpukit.report.figures import FIGURES, draw
from gpukit.report.page import Markup, Page, Picture, Section, Table
from gpukit.report.state_map import write_report

__all__ = ["FIGURES", "Markup", "Page", "Picture", "Section", "Table", "draw", "write_report"]
