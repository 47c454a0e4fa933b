"""`gpukit view`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from gpukit.cli.options import Runs, one_folder, with_options
from gpukit.cli.stopping import advise
from gpukit.engine.common import READING


class ViewCommand(TyperCommand):
    """Lets --recording take all that follows it, as a shell gives night/*.edf."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        for word in args:
            if not word.startswith("-") and spread[-2:-1] == ["--recording"]:
                spread.append("--recording")
            spread.append(word)
        return super().parse_args(ctx, spread)


@with_options(READING)
def view(
    folders: Runs,
    recording: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT...", help="The run's inputs, if it does not know where they are."
        ),
    ] = None,
    video: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bedside video: MP4 or WebM.")
    ] = None,
    video_offset: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="The recording's time at the video's first picture."),
    ] = 0.0,
    port: Annotated[int, typer.Option(metavar="N", help="0 takes any that is free.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the address in a browser.")] = True,
    **reading: Any,
) -> None:
    """Explore a run in a browser, with the raw signal behind it. Mark stretches and name states.

    It prints its address, and listens on this machine only, until Ctrl-C. From another machine,
    run `ssh -L 8765:127.0.0.1:8765 THIS-ONE`, and give --port 8765 --no-browser here.

    \b
    Example:
      gpukit view night-map
      gpukit view night-map --recording /archive/night/*.edf --video bedside.mp4
    """
    from gpukit.progress import say
    from gpukit.store.folder import Folder
    from gpukit.view.server import Viewer, attend

    folder = Folder(one_folder(folders)).outside("result.zarr")
    viewer = Viewer(folder, recording or None, reading, port, video, video_offset)
    print(viewer.url, flush=True)
    say("Anyone with that address on this machine can see the recording. Ctrl-C stops the viewer.")
    advise("Marks and names are saved.")
    attend(viewer, browser)
