"""A run's results in other tools' formats, streamed into its folder export/."""

from gpukit.export.clips import cut_clips
from gpukit.export.formats import FORMATS, export

__all__ = ["FORMATS", "cut_clips", "export"]
