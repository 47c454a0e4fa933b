"""The `cuda` back end: the sources in kernels/, cuFFT and cuBLAS, launched through CuPy."""

from gpukit.backends.cuda.backend import Cuda
from gpukit.backends.cuda.setup import count_cards, driver_version

__all__ = ["Cuda", "count_cards", "driver_version"]
