"""What states or regions have to do with the user's labels, and how well they predict them."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics.uncertainty import BLOCKS
from gpukit.signal.smoothing import LEAK_S
from gpukit.validation.inference import LEVEL, exceeded, familywise, share_interval
from gpukit.validation.records import Belonging, HeldOut, Meaning
from gpukit.validation.tracks import Floats, Numbers, Track, called, sittings
from gpukit.validation.verdicts import overall, verdict_of
from gpukit.wording import counted, percent

Flags = NDArray[np.bool_]

_MOST_LABELS = 24
# An event with no duration stands for the second after it. Few such events are notes.
_INSTANT_S, _FEWEST_INSTANTS = 1.0, 20
_SHIFTS = 999
_FOLDS = 5
# Below this share of labelled time, the rest is a class too.
_MOSTLY = 0.5
# How often a label must begin or end within a file: with distinct states, and whatever they are.
_FEWEST_EDGES, _ENOUGH_EDGES = 2, 8
# What would matter: a share of a label's variance, or the ratio or excess of its share of a class.
_PLAIN, _PLAIN_RATIO, _PLAIN_EXCESS = 0.05, 3, 0.25


def label_masks(
    track: Track, events: NDArray[np.floating], labels: Sequence[str]
) -> tuple[dict[str, Flags], list[str]]:
    """The frames under each of the longest `labels` that cover a valid one; and the notes.

    `events` (n, 3) are onset, duration and index into `labels`. A note, such as "Lights off", is a
    label with few events, none of which lasts.
    """
    onsets, durations, codes = events.T
    ends, notes = onsets + np.where(durations > 0, durations, _INSTANT_S), []
    masks: dict[str, Flags] = {}
    for code in np.argsort(-np.bincount(codes.astype(int), ends - onsets), kind="stable"):
        own = codes == code
        if 0 < own.sum() < _FEWEST_INSTANTS and durations[own].max() < _INSTANT_S:
            notes.append(labels[code])
        elif len(masks) < _MOST_LABELS:
            mask = track.covered(onsets[own], ends[own])
            if track.classes[mask].any():
                masks[labels[code]] = mask
    return masks, notes


def enrichment(
    track: Track,
    labelled: dict[str, Flags],
    distinct: bool = False,
    seed: int = 0,
    unmerged: Numbers | None = None,
    reserved: Collection[str] = (),
) -> Meaning:
    """Test each label for going with the classes, and say how much of each class it fills.

    The null turns the labels round each file and day by a random shift, which keeps the lengths of
    events and of visits, and all that differs between files. Drift can match a label that comes
    only a few times, so such a label is tested only if the states are `distinct`. Of the labels
    that are found, 5 % are expected to be false (Benjamini & Hochberg 1995).

    The labels must have had no part in making the classes. Names may have been chosen to suit them,
    so each frame's `unmerged` class must pass too. A label that the fit `reserved` is not tested.
    """
    from scipy.stats import false_discovery_control

    valid, every = track.classes > 0, np.array(list(labelled.values()))
    classes, masks = track.classes[valid].astype(np.intp) - 1, every[:, valid]
    sitting = sittings(track.times, track.files)[valid]
    counts = _shifted_counts(classes, track.count, masks, sitting, seed)
    sizes, usual = np.bincount(classes, minlength=track.count), masks.mean(axis=1, keepdims=True)
    explained, excess = _explained(counts, sizes, usual)
    noticed = np.maximum(np.square(excess).sum(axis=1), np.quantile(explained, 1 - LEVEL, axis=0))
    edges = (np.diff(masks) & (np.diff(sitting) == 0)).sum(axis=1)
    tested = edges >= (_FEWEST_EDGES if distinct else _ENOUGH_EDGES)
    tested &= [label not in reserved for label in labelled]
    label_p = exceeded(explained[0], explained[1:])
    if unmerged is not None:
        _, apart, each = np.unique(unmerged[valid], return_inverse=True, return_counts=True)
        finer = _explained(_shifted_counts(apart, len(each), masks, sitting, seed), each, usual)[0]
        label_p = np.maximum(label_p, exceeded(finer[0], finer[1:]))
    label_p[tested] = false_discovery_control(label_p[tested])

    # The square root keeps the rarest classes' long tails from setting the bar for all.
    p, tests, found = familywise(np.sqrt(counts)), [], []
    for row, (label, mask) in enumerate(zip(labelled, masks, strict=True)):
        best = int(np.where(sizes > 0, excess[row], -np.inf).argmax())
        inside = classes == best
        effect, low, high = share_interval(mask[inside], _pieces(mask)[inside])
        powerful = tested[row] and edges[row] >= _ENOUGH_EDGES and noticed[row] < _PLAIN
        powerful &= high < min(_PLAIN_RATIO * usual[row, 0], usual[row, 0] + _PLAIN_EXCESS)
        test = Belonging(
            verdict=verdict_of(tested[row] and label_p[row] <= LEVEL, powerful),
            measure=f"“{label}” fills {percent(usual[row, 0])} of all the time, and of "
            + called(track.names, best),
            effect=effect, low=low, high=high, best=best + 1, within=inside[mask].mean(),
            null="the label shifted in time within each file and day",
            caveat="a common cause, such as movement or the time of day",
        )  # fmt: skip
        if tested[row]:
            test["p"] = label_p[row]
        if test["verdict"] == "found":
            own = np.union1d(np.flatnonzero(p[row] <= LEVEL), best)
            found += [(row, number + 1) for number in own]
        elif test["verdict"] == "cannot tell":
            test["reason"] = "its events are too few or too regular to be told from their shifts"
            if label in reserved:
                test["reason"] = "it was reserved, so the fit was made to set it apart"
            elif not tested[row]:
                test["reason"] = (
                    f"it begins or ends {counted(edges[row], 'time')} within a file, so drift or a "
                    "change of gain could match it"
                )
        tests.append(test)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = counts[0] / sizes
    score = held_out(track, every)
    if score:
        backed = masks[[test["verdict"] == "found" for test in tests]].any(axis=0).sum()
        baseline = max(score["commonest"], score["by_file"])
        sound = backed > _MOSTLY * masks.any(axis=0).sum() and score["low"] > baseline
        score["verdict"] = verdict_of(sound, False)
    return Meaning(
        labels=[*labelled], share=share, ratio=share / usual, p=p, held_out=score, tests=tests,
        found=np.array(found, int).reshape(-1, 2), verdict=overall(tests),
    )  # fmt: skip


def _explained(counts: Floats, sizes: Numbers, usual: Floats) -> tuple[Floats, Floats]:
    """The share of each label's variance that classes explain within files, for each shift.

    And each class's excess (labels, classes), whose squares sum to that share over all files.
    """
    scale = np.sqrt(sizes * sizes.sum() * usual * (1 - usual)).clip(1e-9)
    within = np.square((counts - counts.mean(axis=0)) / scale).sum(axis=2)
    return within, (counts[0] - sizes * usual) / scale


def _shifted_counts(
    classes: Numbers, size: int, masks: Flags, sitting: Numbers, seed: int
) -> Floats:
    """Frames (1 + shifts, labels, classes) under each label: as they are, and then shifted."""
    _, firsts, sitting, lengths = np.unique(sitting, True, True, True)
    # With each sitting laid down twice, a shift needs no wrapping.
    twice = np.concatenate([np.tile(part, 2) for part in np.split(classes, firsts[1:])])
    label, frame = np.nonzero(masks)
    own = sitting[frame]
    place, row = frame + firsts[own], label * size
    shifts = np.random.default_rng(seed).integers(lengths, size=(1 + _SHIFTS, len(lengths)))
    shifts[0], cells = 0, len(masks) * size
    counts = [np.bincount(row + twice[place + shift[own]], minlength=cells) for shift in shifts]
    return np.reshape(counts, (len(shifts), -1, size)).astype(float)


def _pieces(labels: np.ndarray) -> Numbers:
    """Numbers for the runs of one label that lie in one block of time."""
    blocks = np.arange(len(labels)) * BLOCKS // len(labels)
    return blocks + np.cumsum(np.diff(labels, prepend=labels[:1]) != 0)


def held_out(track: Track, masks: Flags) -> HeldOut | None:
    """Accuracy when each class takes its commonest label in the other four fifths of the time.

    Where labels overlap, the rarer one counts. None if there are not two kinds of time.
    """
    valid, truth = track.classes > 0, np.zeros(len(track.times), np.intp)
    for label in np.argsort(-masks.sum(axis=1), kind="stable"):
        truth[masks[label]] = label + 1
    named = valid & (truth > 0)
    with_rest = named.sum() < _MOSTLY * valid.sum() or len(np.unique(truth[named])) < 2
    used = valid if with_rest else named
    times, classes, truth = track.times[used], track.classes[used], truth[used]
    present = np.unique(truth)
    if len(present) < 2 or len(times) < _FOLDS:
        return None
    right = np.zeros(len(times), bool)
    for fold in np.array_split(np.arange(len(times)), _FOLDS):
        apart = (times < times[fold[0]] - 2 * LEAK_S) | (times > times[fold[-1]] + 2 * LEAK_S)
        votes = np.zeros((track.count + 1, len(masks) + 1))
        np.add.at(votes, (classes[apart], truth[apart]), 1)
        # A class that was not seen takes the commonest label of all.
        votes += votes.sum(axis=0) / (len(times) + 1)
        right[fold] = votes.argmax(axis=1)[classes[fold]] == truth[fold]
    sitting = sittings(track.times, track.files)[used]
    by_file = np.zeros((sitting.max() + 1, len(masks) + 1))
    np.add.at(by_file, (sitting, truth), 1)
    accuracy, low, high = share_interval(right, _pieces(truth))
    return HeldOut(
        accuracy=accuracy, low=low, high=high, verdict="cannot tell",
        balanced=np.mean([right[truth == label].mean() for label in present]),
        commonest=np.bincount(truth).max() / len(truth), classes=len(present),
        by_file=by_file.max(axis=1).sum() / len(truth), with_rest=bool(0 in present),
    )  # fmt: skip
