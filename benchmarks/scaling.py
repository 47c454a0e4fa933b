"""How the cost of a run grows with length, channels and training size, as a picture."""

import sys
import tempfile
from functools import cache
from pathlib import Path

from commands import timings
from matplotlib.figure import Figure

import gpukit
from gpukit.simulate import Planted

BASE = {"minutes": 2, "channels": 26, "training frames": 2000}
SWEEPS = {
    "minutes": (2, 4, 8, 16),
    "channels": (13, 26, 52, 104),
    "training frames": (1000, 2000, 4000, 8000, 16_000),
}
STAGES = {"drawing the training set": "draw", "t-SNE": "layout", "placing every frame": "place"}


@cache
def stages(minutes: float, channels: int, train_size: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        signal, out = Planted(60 * minutes, channels).whole()[0], Path(scratch, "run")
        gpukit.run(
            gpukit.read(signal, 500), out, train_size=train_size, report=False, progress=False
        )
        return timings(out)


def main(path: str) -> None:
    stages(0.5, 13, 1200)  # Compiles the kernels.
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (name, values) in zip(panels, SWEEPS.items(), strict=True):
        runs = [stages(*(BASE | {name: value}).values()) for value in values]
        for (label, stage), marker in zip(STAGES.items(), "os^", strict=True):
            axes.loglog(values, [run[stage] for run in runs], marker=marker, label=label)
        others = ", ".join(f"{value:,} {other}" for other, value in BASE.items() if other != name)
        axes.set_xticks(values, [f"{value:,}" for value in values])
        axes.set_xticks([], minor=True)
        axes.set_xlabel(name)
        axes.set_title(others, fontsize="medium")
        axes.yaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "scaling.png")
