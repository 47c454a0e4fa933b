"""The commands about this machine: `doctor` and `bench`."""

import json
import platform
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from gpukit import __version__
from gpukit.errors import InputError


def doctor(
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Prove one device at real sizes, in some minutes.")
    ] = False,
    backend: Annotated[
        str | None,
        typer.Option(metavar="cpu|cuda|torch", help="For --thorough. Default: a GPU's, if any."),
    ] = None,
    device: Annotated[int | None, typer.Option(metavar="N", min=0, help="That GPU.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Its record. Default: doctor.json.")
    ] = None,
) -> None:
    """List the back ends, and check each against the CPU.

    A back end that is missing comes with its remedy. The status is 2 if one gives wrong answers,
    and with --thorough also if the back end is absent.

    \b
    Example:
      gpukit doctor
      gpukit doctor --thorough --backend cuda --out card.json
    """
    if thorough:
        return _thorough(backend, device, out or Path("doctor.json"))
    if (backend, device, out) != (None, None, None):
        raise InputError("--backend, --device and --out go with --thorough.")
    from gpukit.backends import get_backend
    from gpukit.backends.cuda import driver_version
    from gpukit.backends.doctor import examine
    from gpukit.progress import showing

    driver = driver_version()
    print(f"gpukit {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print("NVIDIA driver:", "for CUDA {}.{}".format(*driver) if driver else "none found")
    wrong = []
    for found in examine():
        print(_hanging(f"{found.backend:<7}{found.verdict:<8}", found.detail))
        if found.findings:
            errors = f"Errors against float64: {', '.join(found.findings)}."
            print(_hanging(" " * 15, errors), flush=True)
        wrong += [found.backend] * (found.verdict == "wrong")
    if wrong:
        raise InputError(
            f"The {' and '.join(dict.fromkeys(wrong))} back end gives wrong answers here. "
            "Do not use it, and please report this output."
        )
    with showing(False):
        print(f"--backend auto chooses {get_backend().name}.")


def _thorough(backend: str | None, device: int | None, out: Path) -> None:
    from gpukit.bench.thorough import examine

    failed = examine(backend, device, out, lambda line: print(line, flush=True))
    if failed:
        names = ", ".join(dict.fromkeys(entry["name"] for entry in failed))
        cause = f" {failed[0]['detail']}" if names == "back end" else " Please report it."
        raise InputError(f"These checks failed: {names}. The record is {out}.{cause}")
    print(f"\nEvery check that was tried passed. Wrote {out}.")


def bench(
    records: Annotated[
        list[Path] | None, typer.Argument(metavar="[A.json B.json ...]", help="For --compare.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Set earlier records side by side; time nothing.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json", help="The record, with a plot beside it. Default: bench.json."
        ),
    ] = None,
    backend: Annotated[
        str | None, typer.Option(metavar="cpu|cuda|torch", help="Default: all that are present.")
    ] = None,
    device: Annotated[int | None, typer.Option(metavar="N", help="Only this GPU.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Use the exact search.")] = False,
    hours: Annotated[
        float | None,
        typer.Option(metavar="H", help="Also time a whole job of this length, file to report."),
    ] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Timings after the warm-up.")] = 3,
    channels: Annotated[int, typer.Option(metavar="N", help="Channels, at 500 Hz.")] = 104,
    train_size: Annotated[int, typer.Option(metavar="N", help="Training frames.")] = 36_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of the recording.")] = 0,
) -> None:
    """Time a fixed workload on each back end, or compare machines.

    \b
    Example:
      gpukit bench --out ours.json
      gpukit bench --hours 24
      gpukit bench --compare ours.json theirs.json
    """
    from gpukit import bench as benches

    if records and not compare:
        raise InputError(f"To compare {records[0]}, add --compare; to write it, use --out.")
    if compare:
        if hours is not None:
            raise InputError("--compare times nothing, so it takes no --hours.")
        if not records or len(records) < 2:
            raise InputError("--compare needs two or more JSON files from `gpukit bench`.")
        loaded = dict(zip(_labels(records), map(benches.load, records), strict=True))
        written = [benches.targets(out)[1]] if out else []
    else:
        workload = benches.Workload(channels, train_size, seed)
        written = list(benches.targets(out or Path("bench.json")))
        record = benches.benchmark(
            workload, backend, device, repeats=repeats, exact=exact, hours=hours
        )
        written[0].write_text(json.dumps(record, indent=1) + "\n", "utf-8")
        loaded = {written[0].stem: record}
    print(benches.table(loaded))
    if caveats := benches.caveats(loaded):
        print("\nThis comparison is unfair:" if compare else "\nRead these figures with care:")
        print(*(_hanging("- ", caveat) for caveat in caveats), sep="\n")
    if written:
        benches.save(loaded, written[-1])
        print(f"\nWrote {' and '.join(map(str, written))}.")


def _labels(paths: list[Path]) -> list[str]:
    """The shortest way to tell the files apart."""
    for names in ([path.stem for path in paths], [path.parent.name for path in paths]):
        if len(set(names)) == len(paths) and all(names):
            return names
    return [f"{number}:{path.stem}" for number, path in enumerate(paths, 1)]


def _hanging(lead: str, text: str) -> str:
    """Wrapped only at spaces, so that the names of packages stay whole."""
    wrapper = textwrap.TextWrapper(100, lead, " " * len(lead), break_on_hyphens=False)
    return wrapper.fill(text)
