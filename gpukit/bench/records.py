"""Benchmark records: their files, their table, and what makes a comparison of them unfair."""

import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gpukit.errors import InputError
from gpukit.progress import duration, size

Record = dict[str, Any]
Records = Mapping[str, Record]

FORMAT, FORMAT_VERSION = "gpukit bench", 1
WHOLE = "file to regions"
_FRAMES_A_DAY = 500 * 86_400
_MOST_BUSY = 0.25
_MOST_GAP = 0.2
_LEAST_SAME_REGION = 0.95
_FEWEST_REPEATS = 3


def targets(out: Path) -> tuple[Path, Path]:
    """The JSON file and the plot for `out`, which is either of those or a folder for both."""
    stem = out.with_suffix("") if out.suffix in (".json", ".png") else out / "bench"
    stem.parent.mkdir(parents=True, exist_ok=True)
    paths = Path(f"{stem}.json"), Path(f"{stem}.png")
    if not os.access(stem.parent, os.W_OK) or any(path.is_dir() for path in paths):
        raise InputError(f"{out} cannot be written. Choose another --out.")
    return paths


def save(records: Records, plot: Path) -> None:
    """Draw the records' timings into the PNG file `plot`."""
    from gpukit.plots.style import encode
    from gpukit.plots.timings import timings

    series = {
        label: {name: (s["min_us"], s["median_us"], s["max_us"]) for name, s in r["stages"].items()}
        for label, (_, r) in _columns(records).items()
    }
    plot.write_bytes(encode(timings(series, _stage_names(records)), "png"))


def load(path: Path) -> Record:
    """The record in `path`."""
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']!r}")
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer gpukit. Upgrade to compare it.")
        times = [
            stage[key]
            for result in record["results"]
            for stage in result["stages"].values()
            for key in ("min_us", "median_us", "max_us")
        ]
        if not times or not all(0 < time < math.inf for time in times):
            raise ValueError("it lacks timings")
        # Whatever these need is then known to be there.
        table({"": record}), caveats({"": record})
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a record of `gpukit bench`: {cause}.") from error
    return record


def table(records: Records) -> str:
    """A column for each back end of each record, under a key to their hardware."""
    columns = _columns(records)
    results = [result for _, result in columns.values()]
    whole = [result["stages"][WHOLE]["median_us"] for result in results]
    rows = [["microseconds a frame: median (range)", *columns]]
    for name in _stage_names(records):
        rows.append([name, *(_timing(result["stages"].get(name)) for result in results)])
    cells: dict[str, Callable[[Record], str]] = {
        "search, threads": lambda r: f"{r['search']}, {r['threads']}",
        "peak host memory": lambda r: size(r["peak_host_bytes"]),
        "peak device memory": lambda r: size(b) if (b := r["peak_device_bytes"]) else "-",
        "largest distance error, bits": lambda r: f"{r['accuracy']['distance_error_bits']:.1e}",
        "affinity kept by the exact search": lambda r: f"{r['accuracy']['affinity_kept']:.4f}",
        "regions equal to float64's": lambda r: f"{r['accuracy']['same_region']:.1%}",
    }
    rows += [
        ["frames a second", *(f"{1e6 / time:,.0f}" for time in whole)],
        ["speed against the first", *(f"{whole[0] / time:.3g}x" for time in whole)],
        ["a day at that speed", *(duration(time * _FRAMES_A_DAY / 1e6) for time in whole)],
        *([name, *map(cell, results)] for name, cell in cells.items()),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        f"{label}: {result['hardware']}; {result['precision']}. "
        f"Host: {record['host']['processor']}, {record['host']['cores']} cores."
        for label, (record, result) in columns.items()
    ]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    for name, record in records.items():
        lines += _job_lines(name, record["job"]) if "job" in record else []
    return "\n".join(map(_plain, lines))


def _job_lines(name: str, job: Record) -> list[str]:
    whole, audit = job["seconds"], job["audit"]
    busy = f"The cores were busy for {job['cores_busy']:.0%} of it"
    if "device_busy" in job:
        busy += f", and the device for {job['device_busy']:.0%}"
    audited = (
        "Every search was exact."
        if audit["exact"]
        else f"Of {audit['frames_audited']:,} audited frames, {audit['same_place']:.1%} lie within "
        "one map unit of their exact place."
    )
    return [
        "",
        f"{name}: {job['hours']:g} h from file to report, with a new map, took {whole:,.1f} s.",
        *(f"  {stage:<18}{s:8,.1f} s {s / whole:5.0%}" for stage, s in job["stages"].items()),
        f"{busy}. {audited}",
    ]


def caveats(records: Records) -> list[str]:
    """Why the columns of `table` may not be compared as hardware against hardware."""
    found, columns = [], _columns(records)

    def differing(what: str, values: Mapping[str, object]) -> None:
        if len(set(map(str, values.values()))) > 1:
            listed = "; ".join(f"{name}: {value}" for name, value in values.items())
            found.append(f"The {what} differs ({listed}).")

    for key in ("version", "channels", "train_size", "seed"):
        differing(f"workload's {key}", {n: r["workload"][key] for n, r in records.items()})
    differing("job's length", {n: r["job"]["hours"] for n, r in records.items() if "job" in r})
    for key in ("gpukit", "numpy", "numba"):
        differing(f"version of {key}", {n: r["versions"].get(key) for n, r in records.items()})
    searches = {label: result["search"] for label, (_, result) in columns.items()}
    differing("search from file to regions, which --exact makes the same,", searches)
    for backend in sorted({result["backend"] for _, result in columns.values()}):
        own = {n: r["precision"] for n, (_, r) in columns.items() if r["backend"] == backend}
        differing(f"precision of the {backend} back end", own)

    for name, record in records.items():
        host = record["host"]
        if host["busy"] > _MOST_BUSY:
            found.append(f"{name}: other work was using {host['busy']:.0%} of the processor.")
        if host["cores"] < (host["machine_cores"] or 0):
            found.append(
                f"{name}: only {host['cores']} of {host['machine_cores']} cores were used."
            )
        if record["repeats"] < _FEWEST_REPEATS:
            found.append(f"{name}: {record['repeats']} repeat(s) say little about the spread.")
    for label, (_, result) in columns.items():
        whole, same = result["stages"][WHOLE], result["accuracy"]["same_region"]
        if (gap := (whole["max_us"] - whole["min_us"]) / whole["median_us"]) > _MOST_GAP:
            found.append(f"{label}: its repeats are {gap:.0%} apart.")
        if not same >= _LEAST_SAME_REGION:
            found.append(f"{label}: only {same:.0%} of its regions equal those of float64.")
    return list(map(_plain, found))


def _columns(records: Records) -> dict[str, tuple[Record, Record]]:
    columns: dict[str, tuple[Record, Record]] = {}
    for name, record in records.items():
        backends = [result["backend"] for result in record["results"]]
        for at, (backend, result) in enumerate(zip(backends, record["results"], strict=True)):
            number = f" {backends[:at].count(backend)}" if backends.count(backend) > 1 else ""
            prefix = f"{name} " if len(records) > 1 else ""
            columns[f"{prefix}{backend}{number}"] = record, result
    return columns


def _stage_names(records: Records) -> list[str]:
    """Every stage that any result has, in the order of the one that has most."""
    stages = [result["stages"] for _, result in _columns(records).values()]
    return list(dict.fromkeys(name for s in sorted(stages, key=len, reverse=True) for name in s))


def _timing(stage: Record | None) -> str:
    if stage is None:
        return "-"
    median, low, high = (
        f"{time:.3g}" if time < 999 else f"{time:,.0f}"
        for time in (stage["median_us"], stage["min_us"], stage["max_us"])
    )
    return f"{median} ({low} to {high})"


def _plain(text: str) -> str:
    """A record may come from anyone, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
