"""`gpukit export`: which writer takes what from which method."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from gpukit.api.analysis import Analysis
from gpukit.cohort.roll import is_cohort
from gpukit.engine.analysis import command_of
from gpukit.errors import InputError
from gpukit.export import annotations, datasets
from gpukit.export.clips import Video
from gpukit.export.files import Writer, exported
from gpukit.export.tables import Tables, write_tables
from gpukit.methods.statemap import findings
from gpukit.methods.statemap.exports import MapExports
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("csv", "parquet", "mat", "annotations", "bids", "png", "svg", "pdf")


def export(where: str | os.PathLike[str] | Folder, *formats: str) -> list[Path | str]:
    """Write a finished result in `formats`, or as csv, into its export/, and list the files."""
    folder, names = Folder(where), dict.fromkeys(name.lower() for name in formats or ["csv"])
    if unknown := [name for name in names if name not in FORMATS]:
        raise InputError(f"There is no format {unknown[0]!r}. Choose from {', '.join(FORMATS)}.")
    if is_cohort(folder):
        command, writers = "cohort", _cohort_writers(folder)
    else:
        command = command_of(folder) or ""
        writers = _analysis_writers(folder, command) if command else _map_writers(folder)
    if unfit := [name for name in names if name not in writers]:
        raise InputError(
            f"--format {unfit[0]} does not suit {folder}, which holds a result of "
            f"gpukit {command}. Choose from {', '.join(writers)}."
        )
    return [path for name in names for path in exported(folder, writers[name])]


def cut_clips(
    where: str | os.PathLike[str] | Folder,
    video: str | os.PathLike[str],
    offset: float = 0.0,
    regions: Sequence[int] = (),
) -> list[Path | str]:
    """Cut up to three typical visits of each of `regions`, or of all, into export/clips/.

    `offset` is the result's time at the video's first picture: negative if the video began first.
    """
    if command := command_of(folder := Folder(where)):
        raise InputError(f"--video needs a state map; {folder} holds a result of gpukit {command}.")
    film = Video(video, offset)
    return exported(folder, partial(film.write_clips, MapExports(folder).filmed(film, regions)))


def _map_writers(folder: Folder) -> dict[str, Writer]:
    def figures() -> dict[str, "Figure"]:
        from gpukit.methods.statemap.page import evidence, stay
        from gpukit.methods.statemap.page.figures import StoredRun

        pictures = StoredRun.load(folder).pictures() | (
            stay.pictures(run.states) if run.states else {}
        )
        own = {name: one.figure for name, one in pictures.items()}
        return own | (evidence.figures(found, run.summary) if found else {})

    def tables() -> Tables:
        if not found:
            return run.tables()
        from gpukit.methods.statemap.page import evidence

        return {**run.tables(), **evidence.exported_tables(found, run.summary)}

    run, found = MapExports(folder), findings.load(folder)
    return _writers(tables, run.write_mat, figures) | {
        "annotations": partial(annotations.write_annotations, run.annotated()),
        "bids": partial(annotations.write_bids, run.annotated()),
    }


def _cohort_writers(folder: Folder) -> dict[str, Writer]:
    from gpukit.cohort.page import page
    from gpukit.cohort.tables import Gathered

    cohort = Gathered.of(folder)
    writers = _writers(cohort.tables, lambda _: None, lambda: page(cohort).figures())
    return {name: writer for name, writer in writers.items() if name != "mat"}


def _analysis_writers(folder: Folder, command: str) -> dict[str, Writer]:
    result, legend = Analysis(folder), import_module(f"gpukit.methods.{command}.tables").LEGEND
    tables = partial(datasets.tables_of, result.dataset, legend)
    mat = partial(datasets.write_mat, result.dataset)
    return _writers(tables, mat, lambda: result._page().figures())


def _writers(
    tables: Callable[[], Tables], mat: Writer, figures: Callable[[], Mapping[str, "Figure"]]
) -> dict[str, Writer]:
    """The formats that every method has."""

    def write_figures(suffix: str, draft: Path) -> None:
        from gpukit.plots.style import encode

        (draft / "figures").mkdir()
        for name, figure in figures().items():
            (draft / "figures" / f"{name}.{suffix}").write_bytes(encode(figure, suffix, 300))

    return {
        "csv": lambda draft: write_tables(tables(), "csv", draft),
        "parquet": lambda draft: write_tables(tables(), "parquet", draft),
        "mat": mat,
        **{suffix: partial(write_figures, suffix) for suffix in ("png", "svg", "pdf")},
    }
