"""Channel names: which ones are the same, and what they say about the signal."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from gpukit.recording.exclusions import Cause, Exclusion, not_neural
from gpukit.recording.source import Channel
from gpukit.recording.units import microvolts_in

_SLEEP_LAB = "sleep-lab sensor"
_NEVER_SHAFTS = ("ECG", "EOG", "EMG", "trigger", _SLEEP_LAB)
# Depth electrodes are named by any few letters and a number (LOC1, PR3, EC2), so a short word
# counts only when it stands alone.
_NOT_NEURAL = {
    "ECG": r"(^|[^a-z])[lr]?e[ck]g",
    "EOG": r"eog|^(loc|roc)($|[-: ]+[a-z])|^e[12][-:][ma][12]$",
    "EMG": r"emg|^(chin|submental|[lr][ -]?leg|leg)($|[^a-z])",
    "trigger": (
        r"trigger|(^|[^a-z])d?trig($|[^a-z])|^(status|events?|markers?|mark|mkr|sync|ttl|photic)"
        r"($|[^a-z])|^sti ?\d{3}$|^dig |^\$|annotations?$"
    ),
    "stimulation": r"(^|[^a-z])stim",
    "DC input": r"^dc[ _-]?\d*$|^(ainp|aux|analog)($|[^a-z])",
    "body sensor": (
        r"^(resp|temp$|temp [a-z]|temperature|s[ap]o2|osat$|pleth|(et)?co2|airflow|flow$|snor|"
        r"thorax|thor$|chest|abdo|gsr|eda$|acc(el)?[ _-]?[xyz]$|gyro|position$|light$|sound$|"
        r"heart|hr$|pr$|pulse ?rate)"
    ),
    _SLEEP_LAB: (
        r"^([lr]at|[lr][ _-]?tib|tib[ _-]?[lr]?|[lr]?plm[ _-]?[lr]?|legs|beine?|[lr][ _-]?arm|"
        r"arm[ _-][lr]|abd|tho|thx|rip|sum|effort|ptaf|[cnx][ _-]?flow|[cn]?press?|[cei]pap|leak|"
        r"pulse?|ppg|ptt|dhr|rr|ibi|pos|body|mic|dc\d+-dc|x(e[ck]g|air)\d*)$|"
        r"^(flow|pulse|position|pos|body|rip|effort|abd|tho|patient)[ _.-]+[a-z]{3}|"
        r"^(chin[a-z]$|tibial|nasal|oro-?nasal|therm|cannula|pressure|tidal|bodypos|microphon)|"
        r"(^|[^a-z])(belt|(left|right)[ _-]leg)"
    ),
}
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _NOT_NEURAL.items()}
_DECORATION = re.compile(r"^(?:eeg|ecog|seeg|ieeg|pol)[ _]+(?=[^\d\s])|[ _]*-[ _]*ref$", re.I)


def tidy(label: str) -> str:
    """A label without padding, control characters or what follows a terminating zero."""
    label = label.lstrip("\0").partition("\0")[0]
    return " ".join("".join(c if c.isprintable() else " " for c in label).split())


def contact(name: str) -> str:
    """The name without an exporter's additions: ``EEG Fp1-Ref`` and ``Fp1.`` give ``Fp1``."""
    return _DECORATION.sub("", name.strip(". _")) or name


def exact_key(name: str) -> str:
    """Equal for names that differ only in letter case or padding."""
    return unicodedata.normalize("NFKC", name).casefold().strip(". _")


def loose_key(name: str) -> str:
    """Also equal across exporters' additions, inner spaces and leading zeros."""
    bare = exact_key(contact(name)).replace(" ", "").replace("’", "'")
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare)


def distinct(labels: Sequence[str]) -> list[str]:
    """Tidy names, no two alike: a repeat of ``F1`` becomes ``F1#2``."""
    names: list[str] = []
    taken: set[str] = set()
    repeats: Counter[str] = Counter()
    for number, label in enumerate(labels, start=1):
        name = base = tidy(label) or f"ch{number}"
        while exact_key(name) in taken:
            repeats[exact_key(base)] += 1
            name = f"{base}#{repeats[exact_key(base)] + 1}"
        taken.add(exact_key(name))
        names.append(name)
    return names


class NameIndex:
    """Finds a name in a list: as spelled if possible, else loosely if that leaves no doubt."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {exact_key(name): i for i, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for i, name in enumerate(names):
            key = loose_key(name)
            self._loose[key] = None if key in self._loose else i

    def match(self, names: Sequence[str]) -> list[int | None]:
        """Each name's position in the list, or None. No position is given twice."""
        found = [self._exact.get(exact_key(name)) for name in names]
        taken = set(found)
        for i, name in enumerate(names):
            if found[i] is None and (position := self._loose.get(loose_key(name))) not in taken:
                found[i] = position
                taken.add(position)
        return found


def _named_like(channel: Channel) -> str | None:
    """The kind of sensor that a channel's name suggests."""
    bare = exact_key(contact(channel.name)).partition("#")[0]
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.search(bare)), None)


def why_not_neural(channel: Channel) -> Exclusion | None:
    """How a channel's description rules it out, if it does."""
    if channel.rejected or channel.known_neural:
        return channel.rejected
    if kind := _named_like(channel):
        return not_neural(kind, Cause.SLEEP_SENSOR if kind == _SLEEP_LAB else Cause.NOT_NEURAL)
    foreign = channel.unit and microvolts_in(channel.unit) is None
    return not_neural(f"its unit is {tidy(channel.unit)}") if foreign else None


def mark_implanted(channel: Channel) -> None:
    """Believe a file that calls a channel an implanted contact, unless it is plainly a sensor.

    Shafts may well be called DC or STIM, while converters often give every channel one type. An
    accelerometer shows by its unit, such as G or centiG.
    """
    kind = _named_like(channel)
    channel.known_neural |= kind not in _NEVER_SHAFTS if kind else tidy(channel.unit)[-1:] != "G"


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a message: the first few, and how many more."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
