"""`gpukit bench`: a fixed workload timed on each back end, and records set side by side."""

from gpukit.bench.measure import benchmark
from gpukit.bench.records import caveats, load, save, table, targets
from gpukit.bench.workload import Workload

__all__ = ["Workload", "benchmark", "caveats", "load", "save", "table", "targets"]
