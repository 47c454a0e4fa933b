"""Units of voltage, as files spell them."""

import re
from collections.abc import Sequence

from gpukit.recording.exclusions import Cause, Exclusion
from gpukit.recording.source import Channel

# Headers are often upper case, and no amplifier records megavolts.
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
# The micro sign, then its Shift JIS and DOS bytes read as Latin-1, then its usual manglings.
_MICRO = re.compile("^(âμ|μ|\x83ê|ƒê|æ|\ufffd|\\?|mc|mu)(?=v)")
_UNSTATED = re.compile(
    r"[-?. ]*|n/?a|nan|none|null|unknown|no unit|a\.?u\.?|arb.*|ad[cu].*|counts?|bits?|lsb|raw"
)


def microvolts_in(unit: str) -> float | None:
    """How many microvolts the unit is; None if it is no voltage."""
    spelled = _MICRO.sub("u", unit.strip(" \0[]()").casefold())
    match = re.fullmatch(r"([a-z]*?)[ _-]?v(?:o|ol|olts?)?", spelled)
    return _PREFIXES.get(match[1]) if match else None


def is_stated(unit: str) -> bool:
    """Whether the text names a unit at all."""
    return not _UNSTATED.fullmatch(unit.strip().casefold())


def channel_in(
    unit: str,
    name: str,
    sfreq: float,
    gain: float = 1.0,
    offset: float = 0.0,
    *,
    integer: bool = False,
) -> Channel:
    """A channel whose stored value v stands for ``v * gain + offset`` of `unit`.

    Data with no unit is taken to be microvolts.
    """
    scale = microvolts_in(unit) or 1.0
    step = abs(gain * scale) if integer else 0.0
    stated = unit.strip() if is_stated(unit) else ""
    return Channel(name, sfreq, gain * scale, offset * scale, stated, step)


def channel_between(
    unit: str, name: str, sfreq: float, digital: Sequence[float], physical: Sequence[float]
) -> Channel:
    """A channel of integers whose `digital` (low, high) stand for the `physical` ones in `unit`."""
    if digital[0] == digital[1] or physical[0] == physical[1]:
        why = Exclusion(Cause.DEAD, "dead: the header gives it an empty range")
        return Channel(name, sfreq, rejected=why)
    gain = (physical[1] - physical[0]) / (digital[1] - digital[0])
    return channel_in(unit, name, sfreq, gain, physical[0] - gain * digital[0], integer=True)
