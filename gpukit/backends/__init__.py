"""The few heavy operations, behind one protocol. Nothing else in gpukit knows a device."""

from gpukit.backends.bank import Bank
from gpukit.backends.choice import get_backend
from gpukit.backends.exchange import Exchange
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import Array, Backend, Metric, Transform

__all__ = ["Array", "Backend", "Bank", "Exchange", "Layout", "Metric", "Transform", "get_backend"]
