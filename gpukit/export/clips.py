"""Video clips of each region's typical visits, cut with ffmpeg."""

import math
import os
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpukit.dynamics import TypicalVisits
from gpukit.dynamics.sequences import VISIT
from gpukit.errors import InputError
from gpukit.export.files import exported, write_csv
from gpukit.export.tables import Tables, text
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.summary import values_at
from gpukit.progress import stage
from gpukit.store.folder import Folder

_MARGIN_S = 2.0
_LONGEST_S = 30.0
_CLIPS = 3


def cut_clips(
    folder: str | os.PathLike[str] | Folder,
    video: str | os.PathLike[str],
    offset: float = 0.0,
    regions: Sequence[int] = (),
) -> list[Path | str]:
    """Cut up to three typical visits of each region from `video`, into export/clips/.

    `offset` is the result's time, in seconds, at the video's first picture: negative if the video
    began first. `regions` are numbered from 1; by default, all.
    """
    video = Path(video).expanduser().absolute()
    if not video.is_file():
        raise InputError(f"The video {video} does not exist.")
    if not math.isfinite(offset):
        raise InputError(f"The video's offset is a number of seconds; got {offset}.")
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError(
            "Cutting clips needs ffmpeg and ffprobe on the PATH. Install ffmpeg, or find the "
            "visits by their clock times in typical_visits.csv (--format csv)."
        )
    length = _length(video)

    def write(tables: Tables, scratch: Path) -> None:
        s = tables.summary
        if unknown := [n for n in regions if n not in range(1, s.n_regions + 1)]:
            raise InputError(f"The regions are 1 to {s.n_regions}; got {unknown[0]}.")
        visits = [v for v in _filmed(tables, offset, length) if not regions or v[0] in regions]
        if not visits:
            raise InputError(
                f"{video.name} covers {offset:g} to {offset + length:g} s of a recording that runs "
                f"from {s.span[0]:g} to {s.span[1]:g} s, and holds no visit that was asked for. "
                "Check the offset."
            )
        clips = scratch / "clips"
        clips.mkdir()
        region, onset, duration = map(np.array, zip(*visits, strict=True))
        start = (onset - offset - _MARGIN_S).clip(0)
        stop = np.minimum(onset - offset + duration + _MARGIN_S, start + _LONGEST_S).clip(0, length)
        names = text(f"region-{r:03}_at-{t:.3f}s.mp4" for r, t in zip(region, onset, strict=True))
        with stage("Cutting clips", len(names), unit="clips") as advance:
            for name, first, last in zip(names, start, stop, strict=True):
                _cut(video, first, last, clips / name)
                advance(1)
        index = {"clip": names, "region": region, "onset": onset, "duration": duration}
        index["onset_in_clip"] = (onset - offset - start).round(6)
        write_csv(clips / f"clips_from-{offset:.3f}s.csv", [index])

    return exported(folder, write)


def _filmed(tables: Tables, offset: float, length: float) -> list[tuple[int, float, float]]:
    """Region, onset and duration of typical visits among those that begin during the video."""
    s = tables.summary
    if offset <= s.span[0] and offset + length >= s.span[1]:
        table = tables.typical_visits()
        columns = (table[name][table["rank"] <= _CLIPS] for name in ("region", "onset", "duration"))
        return list(zip(*columns, strict=True))
    typical = TypicalVisits(s.n_regions)
    for visits in tables.visits():
        inside = (visits["onset"] >= offset) & (visits["onset"] < offset + length - _MARGIN_S / 2)
        runs = np.zeros(inside.sum(), VISIT)
        runs["state"], runs["length"] = visits["region"][inside], visits["n_frames"][inside]
        runs["first"] = visits["first_frame"][inside]
        typical.add(runs)
    apart = _MARGIN_S * s.frame_rate
    found = np.concatenate([typical.of(n + 1, _CLIPS, apart) for n in range(s.n_regions)])
    onsets = values_at(tables.folder / RESULT, "time", found["first"])
    return list(zip(found["state"], onsets, found["length"] / s.frame_rate, strict=True))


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


def _length(video: Path) -> float:
    answer = _run("ffprobe", video, [], ["-show_entries", "format=duration", "-of", "csv=p=0"])
    try:
        return float(answer)
    except ValueError:
        raise InputError(f"{video} states no duration. Is it a video?") from None


def _cut(video: Path, start: float, stop: float, clip: Path) -> None:
    """Encoded afresh, since a copied stream can only start at a key frame."""
    options = [
        "-t", f"{stop - start:.3f}",
        # Bedside systems keep the patient's name in tags, chapters and subtitles.
        "-map_metadata", "-1", "-map_chapters", "-1", "-sn", "-dn",
        "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2", "-pix_fmt", "yuv420p", f"file:{clip}",
    ]  # fmt: skip
    _run("ffmpeg", video, ["-ss", f"{start:.3f}"], options)
