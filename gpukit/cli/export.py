"""`gpukit export`."""

from pathlib import Path
from typing import Annotated

import typer

from gpukit.cli.options import Joined, Runs, one_folder
from gpukit.errors import InputError


def export(
    folder: Runs,
    format: Annotated[
        list[str] | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="csv (the default), parquet or mat; png, svg or pdf for the figures; for a state "
            "map also annotations (MNE) or bids. May be repeated.",
        ),
    ] = None,
    video: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Cut each region's typical visits from this video."),
    ] = None,
    video_offset: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="The recording's time at the video's first picture; negative if the video began "
            "first. Default: 0.",
        ),
    ] = None,
    region: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Cut clips of this region only. May be repeated."),
    ] = None,
    out: Joined = None,
) -> None:
    """Write a result's tables, figures or video clips into DIR/export/.

    \b
    Example:
      gpukit export night-map --format csv
      gpukit export night-map --video bedside.mp4 --video-offset -12.5
    """
    from gpukit.api import exporting

    if video is None and (video_offset is not None or region):
        raise InputError("--video-offset and --region choose clips, so they need --video FILE.")
    formats = [name for names in format or [] for name in names.split(",")]
    run = one_folder(folder, out)
    if formats or video is None:
        print(*exporting.export(run, *formats), sep="\n")
    if video is not None:
        print(*exporting.cut_clips(run, video, video_offset or 0.0, region or ()), sep="\n")
