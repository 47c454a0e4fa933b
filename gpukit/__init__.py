"""Maps of brain states from days of multichannel recordings."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that `gpukit --help` imports nothing heavy.
_HOMES = {
    "InputError": "gpukit.errors",
    "Recording": "gpukit.recording",
    "read": "gpukit.recording",
    "run": "gpukit.api",
    "fit": "gpukit.api",
    "open": "gpukit.api",
    "plan": "gpukit.api",
    "features": "gpukit.api",
    "sweep": "gpukit.api",
    "validate": "gpukit.api",
    "run_cohort": "gpukit.api.cohorts",
    "Cohort": "gpukit.api.cohorts",
    "network": "gpukit.api.methods",
    "decode": "gpukit.api.methods",
    "Result": "gpukit.api",
    "Analysis": "gpukit.api.analysis",
    "StateMap": "gpukit.api",
    "morlet_amplitudes": "gpukit.signal",
    "kl_divergence": "gpukit.embedding",
    "kl_neighbors": "gpukit.embedding",
    "cluster_curves": "gpukit.api.methods",
    "microstates": "gpukit.api.methods",
    "mantel": "gpukit.curves.mantel",
    "graph_microstates": "gpukit.connectivity.given",
    "phase_locking": "gpukit.connectivity.phases",
    "transition_matrix": "gpukit.dynamics",
}
# A star import must not hide the built-in `open`.
__all__ = sorted(_HOMES.keys() - {"open"})


def __getattr__(name: str) -> Any:
    if name in ("plots", "stages", "networks", "decoding"):
        return import_module(f"gpukit.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpukit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*_HOMES, "plots", "stages", "networks", "decoding", "__version__"]
