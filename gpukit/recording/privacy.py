"""Keeping the patient out of the labels of events."""

import re
from collections.abc import Callable, Iterable, Sequence

from gpukit.recording.clock import date_in
from gpukit.recording.events import is_bad

REMOVED = "[removed]"
# Words that stand in patient fields without identifying anyone, and that labels need.
_HARMLESS = (
    "the|and|not|name|none|unknown|anonymous|anonymized|anonymised|male|female|patient|subject|"
    "test|sleep|stage|eeg|ecog|seeg|seizure|rest|bad|event|start|startdate"
)
_VOCABULARY = (
    "sleep|stage|wake|awake|drowsy|rem|nrem|movement|time|arousal|spindle|seizure|sz|onset|"
    "offset|start|end|stop|ictal|interictal|preictal|postictal|spike|ripple|fr|hfo|stimulus|"
    "stim|response|trigger|event|marker|trial|trials|epochs|cue|rest|task|baseline|eyes|open|"
    "closed|left|right|on|off|lights|artifact|artefact|photic|hyperventilation|target|standard|"
    "rt"
)
# A code is a letter or a known word, perhaps with a small number: T0, N2, S 12, Sleep stage W.
_CODE = re.compile(rf"(?:{_VOCABULARY}|[a-z?])?\d{{0,3}}", re.I)
_DATE_FORMS = ("%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%Y%m%d", "%d-%b-%Y")


def scrubber(identifiers: Iterable[str]) -> Callable[[str], str]:
    """A function that strikes the names, codes and birth dates of headers from a text."""
    words: set[str] = set()
    for field in set(identifiers):
        words |= {word.replace("_", "") for word in field.split() if "_" in word[2:-2]}
        for token in re.split(r"[\s,^_;]+", field):
            if born := date_in(token, "%d-%b-%Y") or date_in(token[:10], "%Y-%m-%d"):
                words |= {born.strftime(form) for form in _DATE_FORMS}
            else:
                parts = [token, *re.findall(r"[^\W\d]+|\d{5,}", token)]
                words |= {
                    p for p in parts if len(p) > 2 or (len(p) == 2 and p.istitle() and p.isalpha())
                }
    words = {w for w in words if not re.fullmatch(rf"{_HARMLESS}|\d{{1,3}}", w, re.I)}
    if not words:
        return str
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![^\W_])(?:{choices})(?![^\W_])", re.I)
    return lambda text: pattern.sub(REMOVED, text)


def anonymous_label(label: str) -> str | None:
    """The label if it is a code or a standard term; None if it is free text."""
    if is_bad(label):
        return None if "@@" in label else "bad"
    if re.fullmatch(r"\d{1,5}", label):
        return label
    words = re.split(r"[\s_/-]+", label.strip())
    numbers = sum(any(map(str.isdigit, word)) for word in words)
    initials = sum(len(word) == 1 and word.isalpha() for word in words)
    coded = len(words) <= 4 and numbers <= 1 and initials <= 1
    return label if coded and all(_CODE.fullmatch(word) for word in words) else None


def numbered(count: int) -> list[str]:
    """What stands for the names of `count` files in an anonymized recording."""
    return [f"file {number}" for number in range(1, count + 1)]


def is_anonymized(sources: Sequence[str]) -> bool:
    """Whether a result with these `sources` is anonymized, and so may name no other run or map."""
    return set(sources) <= set(numbered(len(sources)))


def as_named_by(sources: Sequence[str], others: Sequence[str]) -> list[str]:
    """The files of another run, as a result with these `sources` may name them."""
    return ["another recording"] if is_anonymized(sources) else list(others)
