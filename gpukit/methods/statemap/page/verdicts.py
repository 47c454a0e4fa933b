"""What `validate` found, and what is novel, in plain sentences."""

from collections.abc import Collection, Sequence

import numpy as np

from gpukit.methods.statemap.page.prose import lasting
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.labels import as_one, label_key, likely_synonyms
from gpukit.recording.names import listing
from gpukit.report.analysis import RunRecord
from gpukit.validation import records
from gpukit.validation.stability import DISSOLVED, STABLE
from gpukit.validation.surrogates import SHORTEST_S
from gpukit.validation.tracks import called
from gpukit.validation.verdicts import stated
from gpukit.wording import counted, duration, number, percent

UNTESTED = (
    "States and regions appear even in noise or drift. “gpukit validate” tests whether these are "
    "real, under the names that they have."
)
OUTDATED = (
    "An older gpukit made the findings below, with no null for drift, gain, files or clustered "
    "events. Run “gpukit validate” again before you rely on them."
)
_UNCONNECTED = "Left out of the implied time scales, for lack of a way there and back"
_STATES = {
    "found": "The recording jumps between distinct states that recur.",
    "not found": "No distinct states were found.",
    "cannot tell": "It cannot be told whether there are distinct states.",
}
_MOST_NAMED = 10


def sentences(found: records.Findings, s: Summary) -> list[str]:
    """The paragraphs of validation.json that open the report."""
    if "opening" not in found:
        return [OUTDATED, *found["findings"]]
    return found["findings"][: found["opening"]]


def paragraphs(found: records.Findings, s: Summary) -> tuple[list[str], list[str]]:
    """Those that open the report, and the others. The run's own states come before its regions."""
    states, small = found["states"], _surrogates(found["surrogates"], s)
    first = _distinct(states)
    regions = [_stability(found["stability"]), _dynamics(found["dynamics"], s)]
    if found["surrogates"]:
        regions.insert(0, small)
    else:
        first += f" {small}"
    regions += _on_events(found, (), found["notes"] * (not states or states["stand_in"]))
    aside = _left_out(found["before"], s)
    if not states or not states["memory"]:
        return [first, *regions, *aside], []
    memory = [stated(states["memory"])] * (found["verdict"] == "found")
    return [first, *memory, *_on_events(states, states["names"], found["notes"]), *aside], regions


def _left_out(part: records.Before | None, s: Summary) -> list[str]:
    """Events that were probably meant too. They may lie in the controls."""
    asked = part["label"].split(",") if part else []
    others = [one for one in as_one(s.event_labels) if label_key(one) not in map(label_key, asked)]
    return [
        f"Events labelled “{other}” were not counted. If they are the same, give --before "
        f"“{','.join([*asked, other])}”."
        for other in dict.fromkeys(others)
        if any(likely_synonyms([label, other]) for label in asked)
    ]


def _on_events(
    part: records.Findings | records.StateFindings, names: Sequence[str], notes: list[str]
) -> list[str]:
    text = [_meaning(part["meaning"], names)] if part["meaning"] else []
    if notes:
        quoted = listing([f"“{note}”" for note in notes], _MOST_NAMED)
        text = [" ".join([*text, f"Taken for notes, and not tested as labels: {quoted}."])]
    return [
        *text,
        *([_before(part["before"], names)] if part["before"] else []),
        *([_comparison(part["comparison"], names)] if part["comparison"] else []),
    ]


def novelty(record: RunRecord) -> list[str]:
    """A paragraph for a run whose frames were not all in the fit."""
    novel, valid = record.get("novel"), record.get("frames", {}).get("valid")
    if (
        not novel
        or not valid
        or (record["map"]["fitted"] and not record["settings"].get("withhold"))
    ):
        return []
    text = (
        f"{percent(novel['frames'] / valid).capitalize()} of the valid frames are novel: further "
        "from the map's training set than 99% of that set is from its own other blocks. "
        "Another gain or reference makes frames novel too."
    )
    if novel["stretches"]:
        start, length = max(novel["stretches"], key=lambda stretch: stretch[1])
        text += (
            f" The longest novel stretch, of {novel['n_stretches']:,}, starts at {start:,.1f} s "
            f"and lasts {duration(length)}. A novel frame still gets a region, which means little."
        )
    return [text]


def _classes(numbers: Collection[int], names: Sequence[str] = ()) -> str:
    if names:
        return listing([called(names, n - 1) for n in numbers], _MOST_NAMED)
    return f"region{'s' * (len(numbers) > 1)} {listing([*map(str, numbers)], _MOST_NAMED)}"


def _distinct(states: records.StateFindings | None) -> str:
    if states is None:
        return f"{_STATES['cannot tell']} The run has none, and too little signal to find any in."
    part = states["distinct"]
    text = [_STATES[part["verdict"]], stated(part)]
    if states["stand_in"]:
        text.append(
            "The run has no states, so a stand-in was tested: those of the signal it keeps."
        )
    elif part["verdict"] == "found":
        low = part["by_state"][:, 1]
        for doubtful, words in (
            (np.isnan(low), "Too seldom visited for the test to cover"),
            (low <= 1, "Not shown to be entered and left by a jump"),
        ):
            if doubtful.any():
                text.append(f"{words}: {_classes(np.flatnonzero(doubtful) + 1, states['names'])}.")
    elif len(states["names"]) > 1:
        text.append(
            "So these states may be no more than cuts of a continuum, or stretches of time."
        )
    return " ".join(text)


def _surrogates(part: records.Surrogates | None, s: Summary) -> str:
    if part is None:
        need = f"{SHORTEST_S:g} s of valid signal, in long pieces" if s.freqs else "a recording"
        return f"The regions were not tested against surrogates, which need {need}."
    structure, memory, *robust = part["tests"]
    text = (
        f"A small map of {duration(part['seconds'])} of the signal stands in for this one"
        f"{', and has structure beyond noise' * structure['found']}. "
        f"{stated(structure['finding'])} {stated(memory['finding'])}"
    )
    for test, own in zip(robust, part["tests"], strict=False):
        if test["found"] > own["found"]:
            return (
                f"{text} The robust steps do find {test['statistic']} beyond noise "
                f"(p = {test['p']:.2g}): map the recording with --preset robust."
            )
    return text


def _stability(part: records.Stability) -> str:
    scores = part["regions"]
    return (
        f"Fitted again on parts of {counted(part['frames'], 'training frame')}, the regions agree "
        "with these by an adjusted mutual information of "
        f"{np.mean(part['seeds']):.2f} with other seeds, and {np.mean(part['halves']):.2f} on "
        f"halves of the data. Seeds agree by {part['noise']:.2f} on noise that changes as slowly, "
        f"so agreement is no evidence of states. Of {counted(len(scores), 'region')}, "
        f"{np.sum(scores >= STABLE)} come back well and {np.sum(scores < DISSOLVED)} dissolve."
    )


def lag_of(test: records.ChapmanKolmogorov, s: Summary) -> str:
    return lasting(s, test["lag"]) if test["unit"] == "frames" else "one change of region"


def _dynamics(part: records.Dynamics, s: Summary) -> str:
    text, curves = [], part["frames"]
    above = curves["lags"][curves["low"].reshape(-1, 5)[:, 0] > np.nan_to_num(curves["floor"] or 0)]
    if len(above):
        text.append(
            f"The regions' |λ₂| is clear of its sampling floor at lags up to "
            f"{lasting(s, above[-1])}. Smoothing and drift raise it too."
        )
    else:
        text.append("The regions' |λ₂| is nowhere clear of its sampling floor.")
    text.append(f"The entropy rate is {number(part['bits_a_change'])} bits a change of region.")
    if (groups := part.get("hierarchy")) and max(groups["metastable"]) > 1:
        text.append(
            f"The widest gap between eigenvalues suggests {max(groups['metastable'])} metastable "
            f"groups of regions, a count that is not tested; {lasting(s, groups['lag'])} on, "
            f"{percent(groups['staying'])} of frames are in the same one."
        )
    for regions, meaning in (
        (part["never_visited"], "Never visited"),
        (part["never_left"], "Never left"),
        (part["never_entered"], "Never entered"),
        (part["unconnected"], _UNCONNECTED),
    ):
        if len(regions):
            text.append(f"{meaning}: {_classes(regions)}.")
    return " ".join(text)


def _meaning(part: records.Meaning, names: Sequence[str]) -> str:
    tests, nouns = part["tests"], "states" if names else "regions"
    text = [f"Labels and {nouns}, with 95 % intervals."]
    for test in tests[:_MOST_NAMED]:
        p = f" (p = {test['p']:.2g})" if "p" in test else ""
        why = f", since {test['reason']}" if "reason" in test else ""
        text.append(
            f"{test['measure']} {percent(test['effect'])} ({percent(test['low'])} to "
            f"{percent(test['high'])}): {test['verdict']}{p}{why}."
        )
    if len(tests) > _MOST_NAMED:
        text.append(f"The table has {counted(len(tests) - _MOST_NAMED, 'more label')}.")
    caveat = f", which does not rule out {tests[0]['caveat']}" * (part["verdict"] == "found")
    text.append(f"The null is {tests[0]['null']}{caveat}.")
    if (score := part["held_out"]) and score["verdict"] == "found":
        text.append(
            f"On held-out time, {nouns} tell {score['classes']} classes apart"
            f"{' (one is unlabelled time)' * score['with_rest']} with an accuracy of "
            f"{percent(score['accuracy'])} ({percent(score['low'])} to {percent(score['high'])}), "
            f"where each file's commonest gives {percent(score['by_file'])}; the mean over classes "
            f"is {percent(score['balanced'])}."
        )
    return " ".join(text)


def _before(part: records.Before, names: Sequence[str]) -> str:
    (early, late), clusters = map(duration, part["window"]), part["clusters"]
    text = (
        f"The time from {early} to {late} before “{part['label']}” "
        f"({counted(len(clusters), 'event')} in {counted(max(clusters), 'cluster')}) "
        f"{'was' if 'p' in part['finding'] else 'could not be'} tested for a warning "
        f"{'state' if names else 'region'}. {stated(part['finding'], '.0%')}"
    )
    others = [n for n in part.get("found", ()) if n != part["raised"][0]]
    return f"{text} Raised too: {_classes(others, names)}." if others else text


def _comparison(part: records.RunComparison, names: Sequence[str]) -> str:
    own, (first, *others) = part["occupancy"], part["sources"]
    text = [
        f"Compared with the run of {first}{' and other files' * bool(others)}, by "
        f"{'state' if names else 'region'}.",
        stated(part["finding"], ".1%"),
    ]
    differing, more = own["found"].ravel().astype(int), own["ours"] > own["theirs"]
    for word, way in (("more", more), ("less", ~more)):
        if len(chosen := differing[way[differing - 1]]):
            text.append(f"This one spends {word} time in {_classes(chosen, names)}.")
    if moves := len(part["transitions"]["found"]):
        text.append(f"Transitions whose share differs: {moves}.")
    return " ".join(text)
