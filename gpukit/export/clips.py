"""Clips of a video about given moments, cut with ffmpeg."""

import os
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.export.tables import Columns, text, write_csv
from gpukit.progress import stage

MARGIN_S = 2.0
_LONGEST_S = 30.0


class Video:
    """A video file whose first picture is at `offset` seconds of a result, for `length` seconds."""

    def __init__(self, path: str | os.PathLike[str], offset: float) -> None:
        self.path, self.offset = Path(path).expanduser().absolute(), offset
        if not self.path.is_file():
            raise InputError(f"The video {self.path} does not exist.")
        if not np.isfinite(offset):
            raise InputError(f"The video's offset is a number of seconds; got {offset}.")
        if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
            raise InputError(
                "Cutting clips needs ffmpeg and ffprobe on the PATH. Install ffmpeg, or find the "
                "visits by their clock times in typical_visits.csv (--format csv)."
            )
        asked = ["-show_entries", "format=duration", "-of", "csv=p=0"]
        answer = _run("ffprobe", self.path, [], asked)
        try:
            self.length = float(answer)
        except ValueError:
            raise InputError(f"{self.path} states no duration. Is it a video?") from None

    def write_clips(self, visits: Columns, folder: Path) -> None:
        """A clip for each `region`, `onset` and `duration`, and a table of them, in clips/."""
        (clips := folder / "clips").mkdir()
        onset = visits["onset"] - self.offset
        start = (onset - MARGIN_S).clip(0)
        stop = np.minimum(onset + visits["duration"] + MARGIN_S, start + _LONGEST_S)
        names = text(map("region-{:03}_at-{:.3f}s.mp4".format, visits["region"], visits["onset"]))
        with stage("Cutting clips", len(names), unit="clips") as advance:
            for name, first, last in zip(names, start, stop.clip(0, self.length), strict=True):
                _cut(self.path, first, last, clips / name)
                advance(1)
        index = {"clip": names, **visits, "onset_in_clip": (onset - start).round(6)}
        write_csv(clips / f"clips_from-{self.offset:.3f}s.csv", [index])


def _run(program: str, video: Path, before: Sequence[str], after: Sequence[str]) -> str:
    # "file:" keeps a colon in a name from being read as a protocol, and the whitelist keeps a
    # playlist from reaching the network.
    source = ["-protocol_whitelist", "file", "-i", f"file:{video}"]
    done = subprocess.run(
        [program, "-v", "error", *before, *source, *after],
        stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", check=False,
    )  # fmt: skip
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise InputError(f"{program} failed on {video}: {cause}")
    return done.stdout


def _cut(video: Path, start: float, stop: float, clip: Path) -> None:
    """Encoded afresh, since a copied stream can only start at a key frame."""
    options = [
        "-t", f"{stop - start:.3f}",
        # Bedside systems keep the patient's name in tags, chapters and subtitles.
        "-map_metadata", "-1", "-map_chapters", "-1", "-sn", "-dn",
        "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2", "-pix_fmt", "yuv420p", f"file:{clip}",
    ]  # fmt: skip
    _run("ffmpeg", video, ["-ss", f"{start:.3f}"], options)
