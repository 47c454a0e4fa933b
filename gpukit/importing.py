"""Slow imports that may begin in several threads at once."""

import threading
from importlib import import_module
from types import ModuleType

_lock = threading.RLock()


def import_in_turn(name: str) -> ModuleType:
    """The module `name`. SciPy's parts import each other, so two threads at once can deadlock."""
    with _lock:
        return import_module(name)
