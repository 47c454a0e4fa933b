"""What `validate` found, and what is novel, in plain sentences."""

from collections.abc import Collection

import numpy as np

from gpukit.methods.statemap.page.prose import lasting
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.names import listing
from gpukit.report.analysis import RunRecord
from gpukit.validation import records
from gpukit.validation.inference import LEVEL
from gpukit.validation.stability import DISSOLVED, STABLE
from gpukit.validation.surrogates import SHORTEST_S
from gpukit.wording import counted, duration, number, percent

UNTESTED = "A map shows regions even in noise. “gpukit validate” tests whether these are real."
_UNCONNECTED = "Left out of the implied time scales, for lack of a way there and back"
_MOST_NAMED = 10


def sentences(found: records.Findings, s: Summary) -> list[str]:
    """One paragraph for each part of validation.json that has an answer."""
    return [
        _surrogates(found["surrogates"], s),
        _stability(found["stability"]),
        _dynamics(found["dynamics"], s),
        *([_meaning(found["meaning"])] if found["meaning"] else []),
        *([_before(found["before"])] if found["before"] else []),
        *([_comparison(found["comparison"])] if found["comparison"] else []),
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
        "from the map's training set than 99% of that set is from its own other blocks."
    )
    if novel["stretches"]:
        start, length = max(novel["stretches"], key=lambda stretch: stretch[1])
        text += (
            f" The longest novel stretch, of {novel['n_stretches']:,}, starts at {start:,.1f} s "
            f"and lasts {duration(length)}. A novel frame still gets a region, which means little."
        )
    return [text]


def _regions(numbers: Collection[int]) -> str:
    return f"region{'s' * (len(numbers) > 1)} {listing([*map(str, numbers)], _MOST_NAMED)}"


def _surrogates(part: records.Surrogates | None, s: Summary) -> str:
    if part is None:
        need = f"{SHORTEST_S:g} s of valid signal, in long pieces" if s.freqs else "a recording"
        return f"Structure and memory were not tested against surrogates, which need {need}."

    def evidence(test: records.SurrogateTest) -> str:
        return (
            f"{test['data']:.2f} against {np.mean(test['surrogates']):.2f}; effect size "
            f"{test['effect']:.1f} SD, p = {test['p']:.2g}"
        )

    structure, memory, *robust = part["tests"]
    text = (
        f"Against {part['count']} surrogates with the same spectra and cross-spectra, the map "
        f"{'has structure beyond' if structure['found'] else 'shows no more structure than'} noise "
        f"(share of variance between regions: {evidence(structure)}). Its time scales are "
        f"{'slower than' if memory['found'] else 'not shown to be slower than'} those of noise "
        f"(slow eigenvalues at {duration(part['lags_s'][0])} to {duration(part['lags_s'][-1])}: "
        f"{evidence(memory)})."
    )
    missed = [
        test
        for test, own in zip(robust, part["tests"], strict=False)
        if test["found"] > own["found"]
    ]
    if missed:
        return (
            f"{text} The recording does hold {missed[0]['statistic']} beyond noise, which the "
            f"robust steps find ({evidence(missed[0])}): map it with --preset robust."
        )
    if not structure["found"] and not memory["found"]:
        return f"{text} So there is no evidence here that the regions are states."
    return text


def _stability(part: records.Stability) -> str:
    scores = part["regions"]
    return (
        "Fitted again, the regions agree with these by an adjusted mutual information of "
        f"{np.mean(part['seeds']):.2f} with other seeds, and {np.mean(part['halves']):.2f} on "
        f"halves of the data (1 is identity, 0 chance). Of {counted(len(scores), 'region')}, "
        f"{np.sum(scores >= STABLE)} come back well and {np.sum(scores < DISSOLVED)} dissolve."
    )


def lag_of(test: records.ChapmanKolmogorov, s: Summary) -> str:
    return lasting(s, test["lag"]) if test["unit"] == "frames" else "one change of region"


def _dynamics(part: records.Dynamics, s: Summary) -> str:
    text, curves = [], part["frames"]
    above = curves["lags"][curves["low"].reshape(-1, 5)[:, 0] > np.nan_to_num(curves["floor"] or 0)]
    if len(above):
        text.append(f"|λ₂| is clear of its sampling floor at lags up to {lasting(s, above[-1])}.")
    else:
        text.append("|λ₂| is nowhere clear of its sampling floor: there is too little data to say.")
    for rejected, verb in ((True, "rejects"), (False, "does not reject")):
        if lags := [lag_of(t, s) for t in part["markov"] if (t["p"] <= LEVEL) == rejected]:
            steps = " or of ".join(lags)
            text.append(f"The Chapman–Kolmogorov test {verb} a Markov model in steps of {steps}.")
    text.append(f"The entropy rate is {number(part['bits_a_change'])} bits a change of region.")
    if groups := part.get("hierarchy"):
        text.append(
            f"The regions form {counted(max(groups['metastable']), 'metastable group')}; "
            f"{lasting(s, groups['lag'])} on, {percent(groups['staying'])} of frames are in the "
            "same one."
        )
    for regions, meaning in (
        (part["never_visited"], "Never visited"),
        (part["never_left"], "Never left"),
        (part["never_entered"], "Never entered"),
        (part["unconnected"], _UNCONNECTED),
    ):
        if len(regions):
            text.append(f"{meaning}: {_regions(regions)}.")
    return " ".join(text)


def _meaning(part: records.Meaning) -> str:
    text = [
        f"“{label}” is enriched in {_regions(regions)}."
        for row, label in enumerate(part["labels"])
        if (regions := [region for own, region in part["found"] if own == row])
    ] or ["No region is enriched in any label, beyond what shifting the labels in time gives."]
    if score := part["held_out"]:
        text.append(
            f"On held-out time, regions tell {score['classes']} classes apart"
            f"{' (one is unlabelled time)' * score['with_rest']} with an accuracy of "
            f"{percent(score['accuracy'])}, where always guessing the commonest gives "
            f"{percent(score['commonest'])}; the mean over classes is {percent(score['balanced'])}."
        )
    return " ".join(text)


def _before(part: records.Before) -> str:
    early, late = map(duration, part["window"])
    when = f"from {early} to {late} before “{part['label']}”"
    if "p" not in part:
        return (
            f"The time {when} could not be tested: no event has both a valid window and the same "
            "hours on another day, free of events."
        )
    used = f"{np.count_nonzero(part['controls'])} of {counted(len(part['controls']), 'event')}"
    if not len(part["found"]):
        few = " With so few events and days, none could be." * (part["least_p"] > LEVEL)
        return f"No region is commoner {when} than at the same hours of other days ({used}).{few}"
    return " ".join(
        f"Region {region} fills {percent(part['before'][region - 1])} of the time {when}, against "
        f"{percent(part['control'][region - 1])} at the same hours of other days ({used}, "
        f"p = {part['p'][region - 1]:.2g})."
        for region in part["found"]
    )


def _comparison(part: records.RunComparison) -> str:
    own, (first, *others) = part["occupancy"], part["sources"]
    opening = f"Compared with the run of {first}{' and other files' * bool(others)}"
    if not part["enough"]:
        return f"{opening}, no difference can be judged: one of the two has too few visits."
    differing, more = own["found"].ravel().astype(int), own["ours"] > own["theirs"]
    ways = [
        f"{word} time in {_regions(regions)}"
        for word, way in (("more", more), ("less", ~more))
        if len(regions := differing[way[differing - 1]])
    ]
    return (
        f"{opening}, this one spends "
        f"{', and '.join(ways) or 'no clearly different time in any region'}. Clear differences in "
        f"how often a transition is made: {len(part['transitions']['found']) or 'none'}."
    )
