"""Which labels of events are one: those that differ only in letter case or spaces."""

import re
from collections.abc import Iterable, Sequence

from gpukit.recording.names import listing

# Words that people use for the same thing, as `label_key` gives them.
_SYNONYMS = [
    ("seizure", "seizures", "sz", "szr", "seiz", "sz.", "fit", "ictal", "anfall", "crise"),
    ("seizureonset", "szonset", "seizurestart", "szstart"),
    ("seizureend", "szend", "seizureoffset", "szoffset"),
    ("spike", "spikes", "spk", "ied"),
    ("artifact", "artefact", "artifacts", "artefacts"),
    ("wake", "awake", "w", "sleepstagew"),
]


def label_key(label: str) -> str:
    """Equal for labels that match as one."""
    return "".join(label.split()).casefold()


def seizure_part(label: str) -> str:
    """Whether a label marks a seizure's "onset", or its "end". Empty if it marks neither."""
    key, words = (
        re.sub(r"[\W\d_]", "", label.casefold()),
        re.findall(r"[^\W\d_]+", label.casefold()),
    )
    if key in _SYNONYMS[2] or ("seizure" in words and {"end", "ends", "offset", "stop"} & {*words}):
        return "end"
    other = {"no", "non", "not", "free", "pre", "post", "before", "after"} & {*words}
    return "onset" * (key in _SYNONYMS[0] + _SYNONYMS[1] or ("seizure" in words and not other))


def as_one(labels: Sequence[str]) -> list[str]:
    """Each label in the first spelling that it has among `labels`."""
    first: dict[str, str] = {}
    return [first.setdefault(label_key(label), label) for label in labels]


def likely_synonyms(labels: Iterable[str]) -> list[str]:
    """A warning for each set of labels that stay apart, but probably mean the same."""
    spelled = {label_key(label): label for label in sorted(set(labels))}
    groups = ([repr(spelled[key]) for key in keys if key in spelled] for keys in _SYNONYMS)
    return [
        f"The labels {listing(group)} count as different events. If they mean the same, spell "
        "them alike."
        for group in groups
        if len(group) > 1
    ]
