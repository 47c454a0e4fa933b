"""What regions have to do with the user's labels: enrichment, and accuracy on held-out time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpukit.signal.smoothing import LEAK_S
from gpukit.validation.events import RegionTrack
from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.records import HeldOut, Meaning

_MOST_LABELS = 24
# An event with no duration stands for the second after it.
_INSTANT_S = 1.0
_SHIFTS = 999
_FOLDS = 5
# Below this share of labelled time, the rest is a class too.
_MOSTLY = 0.5


def label_masks(
    track: RegionTrack, events: NDArray[np.floating], labels: Sequence[str]
) -> dict[str, NDArray[np.bool_]]:
    """The frames under each of the longest `labels` that cover a valid one.

    `events` (n, 3) are onset, duration and index into `labels`.
    """
    onsets, durations, codes = events.T
    ends, masks = onsets + np.where(durations > 0, durations, _INSTANT_S), {}
    for code in np.argsort(-np.bincount(codes.astype(int), ends - onsets), kind="stable"):
        mask = track.covered(onsets[codes == code], ends[codes == code])
        if track.regions[mask].any():
            masks[labels[code]] = mask
        if len(masks) == _MOST_LABELS:
            break
    return masks


def enrichment(
    track: RegionTrack, labelled: dict[str, NDArray[np.bool_]], seed: int = 0
) -> Meaning:
    """How much more of each region than of the whole each label's frames fill.

    The null turns all labels round the valid frames by one random shift, which keeps the lengths of
    events and of visits. The p-values hold for all labels and regions together.
    """
    valid, masks = track.regions > 0, np.array(list(labelled.values()))
    regions, size = track.regions[valid].astype(np.intp) - 1, track.n_regions
    twice, n = np.tile(regions, 2), len(regions)
    shifts = np.r_[0, np.random.default_rng(seed).integers(n, size=_SHIFTS)]
    counts = np.empty((len(shifts), len(masks), size))
    for label, frames in enumerate(map(np.flatnonzero, masks[:, valid])):
        counts[:, label] = [np.bincount(twice[shift:][frames], minlength=size) for shift in shifts]
    # The square root keeps the rarest regions' long tails from setting the bar for all.
    p = familywise(np.sqrt(counts))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = counts[0] / np.bincount(regions, minlength=size)
        ratio = share / masks[:, valid].mean(axis=1, keepdims=True)
    found, score = np.argwhere(p <= LEVEL) + np.r_[0, 1], held_out(track, masks)
    return Meaning(labels=[*labelled], share=share, ratio=ratio, p=p, found=found, held_out=score)


def held_out(track: RegionTrack, masks: NDArray[np.bool_]) -> HeldOut | None:
    """Accuracy when each region takes its commonest label in the other four fifths of the time.

    Where labels overlap, the rarer one counts. None if there are not two classes.
    """
    valid, classes = track.regions > 0, np.zeros(len(track.times), np.intp)
    for label in np.argsort(-masks.sum(axis=1), kind="stable"):
        classes[masks[label]] = label + 1
    named = valid & (classes > 0)
    with_rest = named.sum() < _MOSTLY * valid.sum() or len(np.unique(classes[named])) < 2
    used = valid if with_rest else named
    times, regions, classes = track.times[used], track.regions[used], classes[used]
    present = np.unique(classes)
    if len(present) < 2 or len(times) < _FOLDS:
        return None
    right = np.zeros(len(times), bool)
    for fold in np.array_split(np.arange(len(times)), _FOLDS):
        apart = (times < times[fold[0]] - 2 * LEAK_S) | (times > times[fold[-1]] + 2 * LEAK_S)
        votes = np.zeros((track.n_regions + 1, len(masks) + 1))
        np.add.at(votes, (regions[apart], classes[apart]), 1)
        # A region that was not seen takes the commonest label of all.
        votes += votes.sum(axis=0) / (len(times) + 1)
        right[fold] = votes.argmax(axis=1)[regions[fold]] == classes[fold]
    return {
        "accuracy": right.mean(),
        "balanced": np.mean([right[classes == label].mean() for label in present]),
        "commonest": np.bincount(classes).max() / len(classes),
        "classes": len(present),
        "with_rest": bool(0 in present),
    }
