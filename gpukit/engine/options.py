"""Options, each declared once. Its flag, TOML key, keyword and documentation all follow from that.

What was asked for is an `Asked`: only the values that were given, checked. What was resolved is an
instance of the class that declares the options, with every default filled in. Nothing here
imports more than the standard library, so `gpukit --help` is quick.
"""

import difflib
import functools
import inspect
import os
import reprlib
import textwrap
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar, cast

from gpukit.engine.kinds import TEXT, Kind
from gpukit.errors import InputError, UnknownOption

Asked = Mapping[str, object]
Default = TypeVar("Default")
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_MOST_CONFIG_BYTES = 1_000_000


@dataclass(frozen=True)
class Option:
    """`otherwise` says what a default of None comes to, and `instead_of` names a rival option."""

    default: object
    kind: Kind
    placeholder: str
    help: str
    otherwise: str = ""
    instead_of: str = ""
    is_flag: bool = True

    def described(self) -> str:
        """The help, with the default and the limits."""
        default = self.otherwise or (spelled(self.default) if self.default is not None else "")
        plain = self.kind.typed is bool or self.placeholder == "|".join(
            getattr(self.kind, "choices", "?")
        )
        parts = [self.help, f"Default: {default}." * bool(default and self.default is not False)]
        parts.append(f"It is {self.kind.wanted}." * bool(self.kind.wanted and not plain))
        return " ".join(filter(None, parts))


def option(
    default: Default,
    kind: Kind,
    placeholder: str,
    help: str,
    otherwise: str = "",
    *,
    instead_of: str = "",
    is_flag: bool = True,
) -> Default:
    """Declare a field of an `Options`."""
    declared = Option(default, kind, placeholder, help, otherwise, instead_of, is_flag)
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Some options, resolved. A subclass declares each as a field, with `option`."""

    @classmethod
    def declared(cls, *only: str) -> dict[str, Option]:
        return {f.name: f.metadata["option"] for f in fields(cls) if not only or f.name in only}

    @classmethod
    def of(cls, *layers: Asked) -> Self:
        """From checked or stored values. Later layers win, and other classes' names are ignored."""
        declared = cls.declared()
        values = layered(declared, {name: one.default for name, one in declared.items()}, *layers)
        return cls(**{name: values.get(name) for name in declared})

    def given(self, *without: str) -> dict[str, Any]:
        """The options that have a value, less those named, as they read back from JSON."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if value is not None and name not in without
        }


CONFIG = {"config": Option(None, Kind(Path), "FILE.toml", "Options from a file. Those given win.")}
#: For a config file, and for functions that take the keywords of `run` and write nothing.
OUT = {"out": Option(None, TEXT, "DIR", "Not used here.")}


def flag(name: str) -> str:
    """An option as it is spelled on the command line."""
    return "--" + name.replace("_", "-")


def spelled(value: object) -> str:
    """An option's value as it would be typed."""
    if isinstance(value, list | tuple):
        return " ".join(map(spelled, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def checked(name: str, value: object, kind: Kind) -> object:
    """`value` as it is stored. `name` is as the user spelled it."""
    try:
        return kind.check(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {kind.wanted}; got {reprlib.repr(value)}.") from None


def ask(declared: Mapping[str, Option], keywords: Asked) -> dict[str, object]:
    """The `keywords` that are not None, checked, over those of the file that `config` names."""
    _refuse_unknown(declared, keywords, "There is no option")
    given = {
        name: checked(flag(name), value, declared[name].kind)
        for name, value in keywords.items()
        if value is not None
    }
    path = cast("str | os.PathLike[str] | None", given.pop("config", None))
    return layered(declared, {} if path is None else _read_config(Path(path), declared), given)


def takes(
    *groups: Mapping[str, Option],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Give a function these options as its ``**options``: only those that were given, checked.

    They appear in its signature, and in its docstring in the place of the line ``**options``.
    A config file may also give its `out`.
    """
    declared = {name: one for group in groups for name, one in group.items()}

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        names = [parameter.name for parameter in own]

        @functools.wraps(function)
        def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            values = signature.bind(*arguments, **keywords).arguments
            asked = ask(declared, values.pop("options", {}))
            if (out := asked.pop("out", None)) and "out" in names and values.get("out") is None:
                values["out"] = out
            return function(**values, **asked)  # type: ignore[call-arg, arg-type]

        named = inspect.Parameter.KEYWORD_ONLY
        own += [
            inspect.Parameter(name, named, default=one.default, annotation=one.kind.accepted)
            for name, one in declared.items()
        ]
        wrapper.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        text = inspect.cleandoc(function.__doc__ or "")
        wrapper.__doc__ = text.replace("**options", "\n".join(map(_entry, declared.items())))
        return wrapper

    return decorate


def _entry(declaration: tuple[str, Option]) -> str:
    name, one = declaration
    typed = one.kind.typed.__name__ if isinstance(one.kind.typed, type) else str(one.kind.typed)
    unit = {"SECONDS": ", in seconds", "HZ": ", in Hz"}.get(one.placeholder, "")
    text = textwrap.fill(one.described(), 96, initial_indent="    ", subsequent_indent="    ")
    return f"{name} : {typed}{unit}, optional\n{text}"


def layered(declared: Mapping[str, Option], *layers: Asked) -> dict[str, object]:
    """Later layers win. Of two rivals, only the one in the later layer is kept."""
    rivals = [(name, one.instead_of) for name, one in declared.items() if one.instead_of]
    values: dict[str, object] = {}
    for layer in ({n: value for n, value in one.items() if value is not None} for one in layers):
        for pair in rivals:
            if all(name in layer for name in pair):
                both = " or ".join(sorted(map(flag, pair)))
                raise InputError(f"Give {both}, not both: each decides the other.")
            if any(name in layer for name in pair):
                values = {name: value for name, value in values.items() if name not in pair}
        values |= layer
    return values


def _refuse_unknown(declared: Mapping[str, Option], values: Asked, opening: str) -> None:
    for name in values:
        if name not in declared:
            near = difflib.get_close_matches(name, declared, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(declared)}."
            raise UnknownOption(f"{opening} {reprlib.repr(name)}. {hint}")


def _read_config(path: Path, declared: Mapping[str, Option]) -> dict[str, object]:
    from gpukit.recording.decoding import decode_text

    try:
        with path.open("rb") as file:
            content = file.read(_MOST_CONFIG_BYTES + 1)
        if len(content) > _MOST_CONFIG_BYTES:
            raise ValueError("it is larger than 1 MB")
        table = tomllib.loads(decode_text(content))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a TOML file of options: {error}.") from error
    known = OUT | {name: one for name, one in declared.items() if name not in CONFIG}
    values = {name.replace("-", "_"): value for name, value in table.items()}
    _refuse_unknown(known, values, f"{path} names an unknown option,")
    for name, value in values.items():
        kind = known[name].kind
        # These kinds leave a value to its user, who would not know to blame the file.
        items = value if kind.typed == list[str] and isinstance(value, list) else [value]
        types, wanted = ((int, float), "a number") if kind.typed is float else ((str,), "text")
        if not kind.wanted and not all(type(item) in types for item in items):
            raise InputError(f"In {path}, {name} must be {wanted}; got {reprlib.repr(value)}.")
    return {n: checked(f"In {path}, {n}", value, known[n].kind) for n, value in values.items()}
