"""One folder for each method: its settings, its tasks, its page and its tables."""

from importlib import import_module

from gpukit.engine.common import Method

#: The methods besides the state map. Each is a folder here, and a command.
COMMANDS = ("curves", "microstates", "network", "decode")


def declared(command: str) -> Method:
    """What one of `COMMANDS` declares of itself."""
    return import_module(f"gpukit.methods.{command}.settings").METHOD
