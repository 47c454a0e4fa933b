"""The main job from Python: `run`, `fit`, `open`, and the objects that they return."""

from gpukit.api.jobs import features, fit, open, plan, run, sweep
from gpukit.api.objects import Result, StateMap
from gpukit.api.validating import validate

__all__ = ["Result", "StateMap", "features", "fit", "open", "plan", "run", "sweep", "validate"]
