"""Every public function says what it takes and gives, with an example that runs.

An example starts in an empty folder, with `gpukit` and NumPy, as `np`, already imported.
"""

import doctest
import inspect
import re

import numpy as np
import pytest

import gpukit
from tests.surface import arguments, is_called, things

CALLED = {name: thing for name, thing in things() if is_called(thing)}


def sections(text):
    """The text under each of numpydoc's underlined headings."""
    _, *parts = re.split(r"^([A-Z][A-Za-z ]+)\n-{3,}$", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def lacking(function):
    """The sections and the parameters that a docstring leaves out."""
    found = sections(inspect.getdoc(function) or "")
    listed = found.get("Parameters", "") + found.get("Other Parameters", "")
    headings = re.findall(r"^\w[^:\n]*", listed, re.MULTILINE)
    described = {name.strip() for heading in headings for name in heading.split(",")}
    missing = [one.name for _, one in arguments(function) if one.name not in described]
    gives_nothing = inspect.signature(function).return_annotation in (None, "None")
    gives = found.get("Returns", "") + found.get("Yields", "")
    if not (inspect.isclass(function) or gives_nothing or gives.strip()):
        missing.append("Returns")
    return missing + ["Examples"] * (">>> " not in found.get("Examples", ""))


@pytest.mark.parametrize("name", CALLED)
def test_a_public_function_is_described_and_its_example_runs(name, tmp_path, monkeypatch):
    assert lacking(CALLED[name]) == []
    monkeypatch.chdir(tmp_path)
    names, told = {"gpukit": gpukit, "np": np}, []
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLED[name]), names, name, "", 0)
    assert not any(example.options.get(doctest.SKIP) for example in examples.examples)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    assert not runner.run(examples, out=told.append).failed, "".join(told)


def test_what_a_docstring_leaves_out_is_noticed():
    def scale(signal, gain, offset, *, clip=False) -> float:
        """Scale a signal.

        Parameters
        ----------
        signal, offset : float
            Before the gain, and with no
            clip
        """

    assert lacking(scale) == ["gain", "clip", "Returns", "Examples"]
