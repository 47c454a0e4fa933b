"""What a run computes (`Settings`), what it may use (`Resources`), and the file that sets both."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text

PRESETS = ("published", "robust")
# The keywords of `gpukit.read`.
READING = (
    *("sfreq", "channels", "exclude", "reference", "start", "stop"),
    *("electrodes", "events", "variable", "layout", "anonymize"),
)
_LISTS = ("channels", "exclude", "events", "reuse", "reserve", "withhold")
_FOLDERS = ("out", "map", "reuse")


def _number(least: float, *, whole: bool = False, above: bool = False) -> Callable[[Any], Any]:
    kind = "a whole number" if whole else "a number"
    wanted = f"{kind} above {least:g}" if above else f"{kind}, {least:g} or more"

    if least == -math.inf:
        wanted = kind

    def convert(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise ValueError(wanted)
        number = float(value)
        if not least <= number < math.inf or (above and number == least) or (whole and number % 1):
            raise ValueError(wanted)
        return math.floor(value) if whole else number

    return convert


def _one_of(*choices: Any) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            raise ValueError(" or ".join(str(choice).lower() for choice in choices))
        return value

    return convert


def _bands(value: Any) -> tuple[float, float, int]:
    try:
        low, high, n = value
        low, high, n = _positive(low), _positive(high), _count(n)
        if low < high or (low == high and n == 1):
            return low, high, n
    except (TypeError, ValueError):
        pass
    raise ValueError("LOW HIGH N: two rising frequencies in Hz, and a number of bands")


def _labels(value: Any) -> tuple[str, ...] | None:
    labels = list(value) if isinstance(value, list | tuple | set) else [value]
    if not _is_text(labels, many=True):
        raise ValueError("the label of an event, or a list of them")
    return tuple(sorted(set(labels))) or None


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b?)\s*", str(value), re.I)
    if not match or not float(match[1]):
        raise ValueError("a size such as 4GB, 500MB or 2GiB")
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


_positive = _number(0, above=True)
_count = _number(1, whole=True)
_RULES: dict[str, Callable[[Any], Any]] = {
    "preset": _one_of(*PRESETS),
    "rate": _positive,
    "freqs": _bands,
    "line_freq": _number(0),
    "metric": _one_of("kl", "euclidean"),
    "train_size": _number(10, whole=True),
    "perplexity": _number(1),
    "embedding": _one_of("tsne", "umap"),
    "reserve": _labels,
    "withhold": _labels,
    "regions": _count,
    "sigma": _positive,
    "seed": _number(0, whole=True),
    "exact": _one_of(True, False),
    "chunk_seconds": _positive,
    "device": _number(0, whole=True),
    "workers": _count,
    "memory": _bytes,
}


def flag(name: str) -> str:
    """A setting as it is spelled on the command line."""
    return "--" + name.replace("_", "-")


def _checked(name: str, value: Any, rule: Callable[[Any], Any]) -> Any:
    try:
        return rule(value)
    except ValueError as error:
        raise InputError(f"{flag(name)} must be {error}; got {value!r}.") from None


def require_number(name: str, value: Any, least: float, **kind: bool) -> Any:
    """A setting of another command: `least` or more, and perhaps `whole` or `above` it."""
    return _checked(name, value, _number(least, **kind))


def require_one_of(name: str, value: Any, *choices: Any) -> Any:
    """A setting of another command that must be one of `choices`."""
    return _checked(name, value, _one_of(*choices))


def _validate(values: Any) -> None:
    for name, value in vars(values).items():
        if value is not None and name in _RULES:
            object.__setattr__(values, name, _checked(name, value, _RULES[name]))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a result, besides the inputs and the map. None leaves it to a default.

    `rate`, `line_freq` and the ends of `freqs` are in Hz, and `sigma` is in map units.
    """

    preset: str | None = None
    rate: float | None = None
    freqs: tuple[float, float, int] | None = None
    line_freq: float | None = None
    metric: str | None = None
    train_size: int | None = None
    perplexity: float | None = None
    embedding: str | None = None
    reserve: tuple[str, ...] | None = None
    withhold: tuple[str, ...] | None = None
    regions: int | None = None
    sigma: float | None = None
    seed: int | None = None
    exact: bool | None = None
    chunk_seconds: float | None = None

    def __post_init__(self) -> None:
        _validate(self)
        if self.regions is not None and self.sigma is not None:
            raise InputError("Give --regions or --sigma, not both: each decides the other.")

    def given(self, *without: str) -> dict[str, Any]:
        """The settings that have a value, less those named, as they read back from JSON."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self).items()
            if value is not None and name not in without
        }

    def over(self, defaults: Mapping[str, Any]) -> "Settings":
        """These settings, with `defaults` for those that have no value."""
        return Settings(**_layered(defaults, self.given()))


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Where a run computes. `memory` is in bytes; `scheduler` an address or a dask Client."""

    backend: str = "auto"
    device: int | None = None
    workers: int | None = None
    memory: int | None = None
    scheduler: Any = None

    def __post_init__(self) -> None:
        _validate(self)


@dataclass(frozen=True)
class Options:
    """A run's keywords, sorted by who uses them."""

    settings: Settings
    resources: Resources
    reading: dict[str, Any]
    out: Any = None
    map: Any = None
    reuse: Any = None

    @classmethod
    def of(cls, config: str | os.PathLike[str] | None = None, **keywords: Any) -> "Options":
        """The `keywords` that are not None, over the contents of the TOML file `config`."""
        _refuse_unknown(keywords, "There is no setting")
        given = {name: value for name, value in keywords.items() if value is not None}
        values = _layered(_read_config(Path(config)) if config is not None else {}, given)

        def part(names: Any) -> dict[str, Any]:
            return {name: values[name] for name in names if name in values}

        return cls(
            Settings(**part(_names(Settings))),
            Resources(**part(_names(Resources))),
            part(READING),
            **part(_FOLDERS),
        )


def _names(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def _layered(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    cuts = {"regions", "sigma"}
    hidden = cuts if cuts & above.keys() else set()
    return {**{name: value for name, value in below.items() if name not in hidden}, **above}


def _refuse_unknown(values: Mapping[str, Any], opening: str) -> None:
    known = [*_names(Settings), *_names(Resources), *READING, *_FOLDERS]
    for name in values:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(known)}."
            raise InputError(f"{opening} {name!r}. {hint}")


def _read_config(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(decode_text(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not a TOML file: {error}.") from error
    values = {name.replace("-", "_"): value for name, value in table.items()}
    _refuse_unknown(values, f"{path} names an unknown setting,")
    for name, value in values.items():
        try:
            if name in _RULES:
                _RULES[name](value)
            elif name in ("sfreq", "start", "stop"):
                _number(-math.inf)(value)
            elif name == "anonymize":
                _one_of(True, False)(value)
            elif not _is_text(value, many=name in _LISTS):
                raise ValueError("text")
        except ValueError as error:
            raise InputError(f"In {path}, {name} must be {error}; got {value!r}.") from None
    return values


def _is_text(value: Any, *, many: bool) -> bool:
    items = value if many and isinstance(value, list) else [value]
    return all(isinstance(item, str) for item in items)
