"""The cohort's page: who ran, in which states, and how the groups differ."""

from collections import Counter
from collections.abc import Sequence
from urllib.parse import quote

import numpy as np

from gpukit.cohort.comparing import Contrast, GroupStudy
from gpukit.cohort.members import Patient
from gpukit.cohort.sharing import SharedStates
from gpukit.cohort.tables import Gathered
from gpukit.methods.statemap.states.names import unnamed
from gpukit.plots import cohorts as draw
from gpukit.plots.style import colour_of
from gpukit.recording.names import listing
from gpukit.report import Item, Page, Picture, Section, Table, render
from gpukit.validation.verdicts import stated
from gpukit.wording import counted, duration, number, percent

# Above this adjusted mutual information, the states say much about who the patient is.
_FOLLOWING = 0.3
_MOST_NOTES = 3


def page(cohort: Gathered) -> Page:
    members, shared, study = cohort.members, cohort.shared, cohort.study
    failed = [one for one in members if one.cause]
    having = [one for one in members if one.whole]
    hours = np.nansum([one.facts.get("hours", 0) for one in members])
    findings = [
        f"{len(members) - len(failed):,} of {counted(len(members), 'participant')} finished"
        + f", with {duration(3600 * hours)} of recording" * bool(hours)
        + "."
    ]
    warnings = [f"{one.shown} failed. {one.cause}" for one in failed]
    if faulty := [one.shown for one in members if one.facts.get("n_faulty")]:
        warnings.append(f"Contacts failed in {listing(faulty)}. quality.csv says which, and when.")
    if stateless := [one.shown for one in members if not one.cause and not one.whole]:
        warnings.append(f"No state was found in {listing(stateless)}.")
    states: list[Item] = []
    if having and shared:
        findings.append(_about_shared(shared, having, warnings))
        states = [_hypnograms(having, True), _spectra(shared), _occupancy(having)]
    elif having:
        findings.append(
            "Each participant has states of its own, so state 1 of one is not state 1 of another. "
            "--shared-states finds states that mean the same in all."
        )
        states = [_hypnograms(having, False)]
    sections = [Section("Participants", [_roll(members)]), Section("States", states)]
    if study:
        findings += [_verdict(study, one) for one in study.contrasts] or [_no_contrast(study)]
        if study.left_out and study.contrasts:
            lacking = "two sessions with states" if study.paired else "a group or states"
            warnings.append(f"Not compared, for want of {lacking}: {listing(study.left_out)}.")
        if study.contrasts and not shared:
            warnings.append(
                "Switching depends on how many states a run has, and on its time scale. Without "
                "--shared-states, both differ between the participants."
            )
        sections.append(Section("Groups", _groups(study)))
    sections.append(Section("Methods", _methods(shared, study)))
    return Page(
        title=f"Cohort of {counted(len(members), 'participant')}",
        subtitle="The tables lie beside this page, as CSV files.",
        findings=findings,
        warnings=warnings,
        sections=[one for one in sections if one.items],
    )


def _roll(members: Sequence[Patient]) -> Item:
    def cells(one: Patient) -> list[str]:
        facts, whole = one.facts, one.whole
        if not facts:
            return []
        timed = np.isfinite(facts["hours"])
        return [
            duration(3600 * facts["hours"]) if timed else "–",
            f"{facts['sfreq']:g} Hz" if np.isfinite(facts["sfreq"]) else "–",
            *(f"{facts[name]:,}" for name in ("n_channels", "n_left_out", "n_faulty")),
            percent(facts["valid_share"]),
            str(np.count_nonzero(whole.bouts)) if whole else "–",
            number(whole.switches_per_hour) if whole else "–",
        ]

    def link(one: Patient) -> str:
        return f"{quote(one.name, errors='surrogateescape')}/report.html" if one.has_report else ""

    rows = [(one, link(one), cells(one), listing(one.warnings, _MOST_NOTES)) for one in members]
    return render("participants.html", "gpukit.cohort", rows=rows)


def following(members: Sequence[Patient]) -> float:
    """The adjusted mutual information of state and participant, who all count alike."""
    from sklearn.metrics import adjusted_mutual_info_score

    states = np.array([one.strip[5::10] for one in members])
    who = np.repeat(np.arange(len(states)), states.shape[1])
    return max(float(adjusted_mutual_info_score(who, states.ravel())), 0.0)


def _about_shared(shared: SharedStates, members: Sequence[Patient], warnings: list[str]) -> str:
    found_in, names = shared.kept.attrs["found_in"], shared.kept.naming.names
    how = ", as was asked" * ("states" in shared.kept.attrs["asked"])
    said = f"The shared model has {counted(len(names), 'state')}{how}, "
    said += f"and was fitted to {counted(found_in, 'participant')}."
    if 2 * found_in < min(len(members), 100):
        warnings.append(
            f"The shared states come from only {found_in} of these participants. To find them in "
            "all, remove shared.zarr and run the command again. Their names go with it."
        )
    if len(members) > 1 and len(members[0].labels) > 1:
        ami = following(members)
        said += (
            f" The states' adjusted mutual information with the participant is {ami:.2f}"
            ": 0 if all spend their time alike, and 1 if each has a state to itself."
        )
        if ami > _FOLLOWING:
            warnings.append(
                "The shared states follow the participant. Either the participants were in "
                "different states, or their implants differ in more than was taken out."
            )
    if any(name == unnamed(n) for n, name in enumerate(names, 1)):
        said += " To name them: gpukit name DIR 1=wake 2=N2."
    return said


def _colours(count: int) -> list[str]:
    return [colour_of(n + 1) for n in range(count)]


def _hypnograms(members: Sequence[Patient], shared: bool) -> Picture:
    caption = (
        "Each row is one participant's valid time, with the gaps closed, stretched to the same "
        "width. A black line begins a new day."
    )
    caption += " The colours mean nothing from one row to the next." * (not shared)
    figure = draw.strips(
        np.array([one.strip for one in members]),
        [one.shown for one in members],
        [duration(one.whole.seconds.sum()) for one in members if one.whole],
        [one.mornings for one in members],
        _colours(max(len(one.labels) for one in members)),
        members[0].labels if shared else (),
    )
    return Picture("hypnograms", "Hypnograms", caption, figure)


def _spectra(shared: SharedStates) -> Picture:
    names = shared.kept.naming.labels
    return Picture(
        "spectra",
        "The shape of each state's spectrum",
        "Against the mean of the states. The overall amplitude is taken out, so that gain does not "
        "matter: a band counts only against the others.",
        draw.shapes(shared.by_name()[1], shared.model.bands, names, _colours(len(names))),
    )


def _occupancy(members: Sequence[Patient]) -> Picture:
    names = members[0].labels
    shares = np.array([one.whole.shares for one in members if one.whole])
    figure = draw.occupancy(shares, names, _colours(len(names)))
    return Picture(
        "occupancy", "Time in each state", "A dot is a participant, and a bar their mean.", figure
    )


def _title(study: GroupStudy, pair: Contrast) -> str:
    first, second = pair.counts
    who = (
        f"within {counted(first, 'patient')}"
        if study.paired
        else f"{second} patients against {first}"
    )
    return f"{pair.second} against {pair.first} ({study.column}; {who})"


def _no_contrast(study: GroupStudy) -> str:
    lacking = (
        "no participant has states in two sessions"
        if study.paired
        else "fewer than two groups have a participant with states"
    )
    return f"Nothing was compared by {study.column}: {lacking}."


def _verdict(study: GroupStudy, pair: Contrast) -> str:
    counts: Counter[str] = Counter(one["verdict"] for one in pair.findings)
    words = {
        "found": "a difference is found in {}",
        "not found": "no difference is found in {}",
        "cannot tell": "the test cannot tell in {}",
    }
    tally = ", ".join(text.format(counts[key]) for key, text in words.items() if key in counts)
    said = [f"Comparing {_title(study, pair)} in {len(pair.findings)} measures: {tally}."]
    found = [
        (m, f)
        for m, f in zip(study.measures, pair.findings, strict=True)
        if f["verdict"] == "found"
    ]
    for measure, finding in sorted(found, key=lambda one: one[1]["p"])[:1]:
        name = f"The clearest is the {'ratio of' if measure.ratio else 'difference in'} "
        name += measure.name
        said.append(stated(finding | {"measure": name.removesuffix(" (s)")}))
    if (
        not found
        and len(reasons := {one.get("reason") for one in pair.findings}) == 1
        and all(reasons)
    ):
        said.append(f"The reason: {reasons.pop()}.")
    return " ".join(said)


def _groups(study: GroupStudy) -> list[Item]:
    if not study.contrasts:
        return []
    verdicts = zip(
        *([f["verdict"] for f in pair.findings] for pair in study.contrasts), strict=True
    )
    titles = [
        m.name + " *" * ("found" in own) for m, own in zip(study.measures, verdicts, strict=True)
    ]
    figure = draw.groups(study.values, titles, [m.ratio for m in study.measures], study.paired)
    caption = "A dot is a patient. A star marks a measure in which a difference is found."
    items: list[Item] = [Picture("groups", f"The measures by {study.column}", caption, figure)]
    for pair in study.contrasts:
        rows = []
        for measure, one in zip(study.measures, pair.findings, strict=True):
            form = "×{:.2f}".format if measure.ratio else "{:+.3f}".format
            sizes = [form(one["effect"]), f"{form(one['low'])} to {form(one['high'])}", one["p"]]
            known = sizes if np.isfinite(one["effect"]) else [None] * 3
            rows.append((measure.name, *known, one["verdict"], one.get("reason", "")))
        header = ["measure", "effect", "95 % interval", "p", "verdict", "why it cannot tell"]
        note = (
            "Each p allows for all the measures and pairs. Each interval is for its measure alone."
        )
        items.append(Table(_title(study, pair), header, rows, note))
    return items


def _methods(shared: SharedStates | None, study: GroupStudy | None) -> list[Item]:
    said = [
        "Each participant's report gives the methods of its run. A day runs from noon to noon. The "
        "slowest time scale is that of a Markov chain with the observed rates of switching."
    ]
    if shared:
        bands, step = shared.model.bands, shared.model.timescale_s
        said.append(
            f"Log amplitudes from {number(bands[0])} to {number(bands[-1])} Hz were reduced to "
            "their median over channels, less its mean over the bands, and averaged over "
            f"{duration(step)}. One hidden Markov model with Student's t emissions was fitted to "
            "all participants, together with an offset and a strength for each."
        )
    if study and study.contrasts:
        test = (
            "paired t, with sessions swapped within patients"
            if study.paired
            else "Welch's t, with patients shuffled between groups"
        )
        said.append(
            f"Each patient gave one value of each measure; durations and rates were compared as "
            f"logarithms. The test was {test}, corrected by the largest statistic over the "
            "measures (Westfall & Young 1993), and by Bonferroni's rule over the pairs."
        )
    return [*said]
