"""The `torch` back end: one code path for CUDA, ROCm, Apple and CPU devices, with no float64."""

from gpukit.backends.torch.backend import Torch

__all__ = ["Torch"]
