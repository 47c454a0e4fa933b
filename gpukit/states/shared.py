"""States that patients share: one hidden Markov model, seen through each patient's own implant.

A patient's spectrum in state k is ``offset + strength * mean[k]``, plus noise. The offset is fitted
together with the states, under a prior, as a speaker's is in speech recognition (Anastasakos et al.
1996). Subtracting the patient's mean instead would move every state by how much that patient slept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.fft import dct
from scipy.special import entr

from gpukit.backends.threads import one_blas_thread
from gpukit.errors import InputError
from gpukit.states.chain import Flags, Floats, smooth
from gpukit.states.coarse import Coarse, Rows
from gpukit.states.counting import LEAST_VISIT, mean_visits, separations
from gpukit.states.decoding import Decoded, breaks, decode
from gpukit.states.hmm import FREEDOM, FittedHmm, Hmm, improve
from gpukit.states.kmeans import clusters

#: Long enough to hold a spindle or a few slow waves, and a tenth of the briefest scored stage.
TIMESCALE_S = 6.0
#: The most steps, and the most patients, that a fit takes.
MOST_STEPS, MOST_PATIENTS = 12_000, 100
#: The axes of each of `SharedModel.arrays`.
DIMENSIONS = {
    "bands": ("band",),
    "centre": ("band",),
    "mixing": ("band", "coordinate"),
    "offsets": ("coordinate", "other_coordinate"),
    "timescale_s": ("one",),
    "means": ("state", "coordinate"),
    "scatters": ("state", "coordinate", "other_coordinate"),
    "transitions": ("state", "next_state"),
    "shares": ("state",),
}

_MOST_STATES, _STEPS_A_STATE, _ALIGNED_STEPS, _RUN = 10, 6, 3000, 20
# Before any is seen, implants differ by this much in log amplitude, smoothly over an octave, and a
# little from band to band. That belief counts as so many patients.
_SMOOTH_SD, _ROUGH_SD, _PRIOR_PATIENTS = 0.22, 0.03, 8
_STRENGTH_SD, _STRENGTHS = 0.25, (0.4, 2.0)
# A patient's steps are far from independent. However many there are, they count as so many in
# fitting the offset, and as fewer in choosing which states the patient has been in.
_FITTING, _CHOOSING = 30, 10
# Lasting changes below this, in log amplitude, suggest that a recording holds one state.
_NARROW = 0.12
# Standard deviations between two of six states, if patients have both, and if each has only one.
_USUAL_COUNT, _NEAR, _FAR = 6, 1.5, 5.0
# However quiet the recordings, one state differs between patients by this part of the prior.
_UNLIKE = 0.05
# Among so many patients, a state is not shared if one of them has this much of it.
_SEVERAL, _LONE = 5, 0.9


@dataclass(frozen=True, eq=False)
class Sample:
    """Steps of one patient: `levels` (n, n_bands), and which come first after a gap."""

    levels: Floats
    fresh: Flags

    @classmethod
    def of(cls, spectrum: Coarse, timescale_s: float, most: int) -> "Sample":
        """About `most` valid steps of an `implant_spectrum` at most, in evenly spread runs."""
        edges = spectrum.bins(timescale_s)
        levels = spectrum.means(edges)[:, 0]
        kept = np.flatnonzero(np.isfinite(levels).all(axis=1))
        if not len(kept):
            raise InputError("No valid stretch is left to find shared states in.")
        if len(kept) > most:
            firsts = np.linspace(0, len(kept) - _RUN, max(most // _RUN, 1)).astype(int)
            kept = kept[(firsts[:, None] + np.arange(_RUN)).ravel()]
        step_s = max(timescale_s, spectrum.cell_s)
        return cls(levels[kept].astype(float), breaks(spectrum.time[edges[kept]], step_s))


@dataclass(frozen=True, eq=False)
class SharedModel:
    """States from the fastest spectrum to the slowest. Made by `fit_shared_states`.

    Attributes
    ----------
    bands : (n_bands,)
        In Hz.
    centre, mixing : (n_bands,) and (n_bands, d)
        From a spectrum to coordinates whose noise is white.
    offsets : (d, d)
        The covariance of the patients' offsets.
    timescale_s : float
    hmm : Hmm
    """

    bands: Floats
    centre: Floats
    mixing: Floats
    offsets: Floats
    timescale_s: float
    hmm: Hmm

    @property
    def spectra(self) -> Floats:
        """Each state's log amplitudes (n_states, n_bands), less those of the mean of the states."""
        spectra = self.hmm.means @ np.linalg.pinv(self.mixing)
        return spectra - spectra.mean(axis=0)

    def decode(self, spectrum: Coarse) -> Decoded:
        """The state of each cell of one patient's `implant_spectrum`, and its probability."""
        sample = Sample.of(spectrum, self.timescale_s, _ALIGNED_STEPS)
        with one_blas_thread():
            points = (sample.levels - self.centre) @ self.mixing
            own = _align(points, sample.fresh, self.hmm, self.offsets, np.zeros(len(self.offsets)))
        hmm = replace(self.hmm, means=own.offset + own.strength * self.hmm.means)
        return decode(_Seen(self, hmm, self.timescale_s, np.empty((1, len(self.bands)))), spectrum)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that the model holds, under the names of `DIMENSIONS`."""
        return {name: np.atleast_1d((vars(self) | vars(self.hmm))[name]) for name in DIMENSIONS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SharedModel":
        """The model whose `arrays` these are."""
        own = {name: arrays[name] for name in ("bands", "centre", "mixing", "offsets")}
        hmm = Hmm(*(arrays[field.name] for field in fields(Hmm)))
        return cls(**own, timescale_s=float(arrays["timescale_s"][0]), hmm=hmm)


@dataclass(frozen=True)
class _Seen:
    """The `shared` model, as one patient shows it."""

    shared: SharedModel
    hmm: Hmm
    timescale_s: float
    spread: np.ndarray

    def projection(self, levels: Rows) -> Floats:
        return (levels[:, 0] - self.shared.centre) @ self.shared.mixing


@dataclass(frozen=True)
class _Alignment:
    """A patient's `offset` (d,) with its posterior `doubt` (d, d), and `members` (n, K)."""

    offset: Floats
    strength: float
    doubt: Floats
    members: Floats
    score: float


def _align(
    points: Floats,
    fresh: Flags,
    hmm: Hmm,
    offsets: Floats,
    offset: Floats,
    strength: float = 1.0,
    search: bool = True,
) -> _Alignment:
    """The likeliest offset and strength, by EM from those given.

    A `search` also starts from the patient's mean lying on each state, and amid them.
    """
    (k, d), n = hmm.means.shape, len(points)
    prior = np.diag(np.full(d + 1, _STRENGTH_SD**-2))
    prior[:d, :d] = np.linalg.inv(offsets)
    # The unknowns are the offset and the strength less one. State k's mean is linear in them.
    design = np.concatenate([np.tile(np.eye(d), (k, 1, 1)), hmm.means[:, :, None]], axis=2)
    weighted = design.transpose(0, 2, 1) @ np.linalg.inv(hmm.scatters)
    curvatures = weighted @ design

    def climb(unknowns: Floats) -> _Alignment:
        for _ in range(4):
            seen = replace(hmm, means=hmm.means + design @ unknowns)
            squares, log_density = seen.distances(points)
            found = smooth(log_density, fresh, hmm.shares, hmm.transitions)
            score = _CHOOSING * found.log_likelihood / n - unknowns @ prior @ unknowns / 2
            pull = found.probabilities * (FREEDOM + d) / (FREEDOM + squares) * _FITTING / n
            doubt = np.linalg.inv(prior + np.tensordot(pull.sum(axis=0), curvatures, 1))
            best = _Alignment(
                unknowns[:d], 1 + float(unknowns[d]), doubt, found.probabilities, score
            )
            left = pull.T @ points - pull.sum(axis=0)[:, None] * hmm.means
            unknowns = doubt @ np.einsum("kij,kj->i", weighted, left)
            unknowns[d] = np.clip(1 + unknowns[d], *_STRENGTHS) - 1
        return replace(best, doubt=doubt[:d, :d])

    others = [np.append(points.mean(axis=0) - mean, 0) for mean in (*hmm.means, 0) if search]
    return max(map(climb, [np.append(offset, strength - 1), *others]), key=lambda one: one.score)


def fit_shared_states(
    samples: Sequence[Sample],
    bands: Floats,
    timescale_s: float = TIMESCALE_S,
    n_states: int | None = None,
    seed: int = 0,
) -> SharedModel:
    """Find the states that some patients share.

    Parameters
    ----------
    samples : list of Sample
        One for each patient, in steps of `timescale_s` seconds on the `bands` in Hz.
    n_states : int, optional
        By default, states are joined until all last and stand apart. Two that patients seldom both
        have must stand much further apart, or they would only tell the patients apart.

    Examples
    --------
    >>> rng, bands = np.random.default_rng(0), np.geomspace(1, 32, 16)
    >>> slow = np.repeat([0, 0.5, 0, 0.5], 25)[:, None] * np.linspace(1, -1, 16)
    >>> own = [slow + rng.normal(0, 0.1, (100, 16)) + rng.normal(0, 0.03, 16) for _ in range(4)]
    >>> samples = [Sample(levels, np.arange(100) == 0) for levels in own]
    >>> len(fit_shared_states(samples, bands).spectra)
    2
    """
    n = sum(len(one.levels) for one in samples)
    if n < max(n_states or 0, 2):
        raise InputError(
            f"{n_states or 'Shared'} states need more steps than the {n} of {timescale_s:g} s that "
            "there are. Ask for fewer states, or for a shorter time scale."
        )
    most = min(max(min(_MOST_STATES, n // _STEPS_A_STATE), (n_states or -3) + 4), n)
    with one_blas_thread():
        pool = _Pool(samples, bands)
        fit = pool.fit(np.eye(most)[clusters(pool.aligned(), most, seed)])
        for search in (True, False, True):
            fit = pool.align(fit.hmm, search)
        while len(fit.hmm.means) > (n_states or 1):
            margins, visits = pool.margins(fit), mean_visits(fit)
            gone, kept = np.unravel_index(margins.argmin(), margins.shape)
            if margins.min() >= 1 and visits.min() < LEAST_VISIT:
                gone, kept = visits.argmin(), margins[visits.argmin()].argmin()
            elif margins.min() >= 1 and not n_states:
                break
            members = fit.posterior.probabilities.copy()
            members[:, kept] += members[:, gone]
            fit = pool.align(pool.fit(np.delete(members, gone, axis=1)).hmm, False)
        hmm = pool.align(fit.hmm, True).hmm
    model = SharedModel(bands, pool.centre, pool.mixing, pool.covariance, timescale_s, hmm)
    order = np.argsort(-model.spectra @ np.log(bands), kind="stable")
    moves = hmm.transitions[np.ix_(order, order)]
    return replace(model, hmm=Hmm(hmm.means[order], hmm.scatters, moves, hmm.shares[order]))


class _Pool:
    """The patients' steps in common coordinates, with their offsets as they are known so far."""

    def __init__(self, samples: Sequence[Sample], bands: Floats) -> None:
        self.samples, self.fresh = samples, np.concatenate([one.fresh for one in samples])
        self.centre = np.mean([one.levels.mean(axis=0) for one in samples], axis=0)
        self.mixing = _whitening(samples)
        self.points = [(one.levels - self.centre) @ self.mixing for one in samples]
        octaves = np.subtract.outer(np.log2(bands), np.log2(bands))
        belief = _SMOOTH_SD**2 * np.exp(-(octaves**2) / 2) + _ROUGH_SD**2 * np.eye(len(bands))
        self.prior = self.covariance = self.mixing.T @ belief @ self.mixing
        self.offsets, self.strengths = self._first_offsets(), np.ones(len(samples))

    def _first_offsets(self) -> Floats:
        """Each patient's mean, less the part that may be due to the states that it was in.

        That part is large where a recording hardly changes, since it then holds one state.
        """
        means = np.array([own.mean(axis=0) for own in self.points])
        within = np.mean([np.cov(own.T, bias=True) for own in self.points], axis=0)
        values, axes = np.linalg.eigh(means.T @ means / max(len(means) - 1, 1) - self.prior)
        between = axes * values.clip(0) @ axes.T
        offsets = []
        for sample, mean in zip(self.samples, means, strict=True):
            own = sample.levels - sample.levels.mean(axis=0)
            lasting = max((own[1:] * own[:-1]).sum() / own.size, 0)
            by_states = (within + between) / (1 + (lasting / _NARROW**2) ** 2) + within / 10
            offsets.append(self.prior @ np.linalg.solve(self.prior + by_states, mean))
        return np.array(offsets)

    def aligned(self) -> Floats:
        parts = zip(self.points, self.offsets, self.strengths, strict=True)
        return np.concatenate([(own - offset) / strength for own, offset, strength in parts])

    def fit(self, members: Floats) -> FittedHmm:
        # With scatters of their own, states would part noisy implants from quiet ones.
        return improve(self.aligned(), self.fresh, members, 3, tied=True)

    def align(self, hmm: Hmm, search: bool) -> FittedHmm:
        """Fit each patient to `hmm`, and then the states to the patients."""
        parts = zip(self.points, self.samples, self.offsets, self.strengths, strict=True)
        found = [
            _align(own, s.fresh, hmm, self.covariance, offset, strength, search)
            for own, s, offset, strength in parts
        ]
        offsets, strengths = (
            np.array([a.offset for a in found]),
            np.array([a.strength for a in found]),
        )
        self.offsets, self.strengths = (
            offsets - offsets.mean(axis=0),
            strengths / strengths.mean(),
        )
        seen = self.offsets.T @ self.offsets + sum(one.doubt for one in found)
        self.covariance = (seen + _PRIOR_PATIENTS * self.prior) / (len(found) + _PRIOR_PATIENTS)
        return self.fit(np.concatenate([one.members for one in found]))

    def margins(self, fit: FittedHmm) -> Floats:
        """The distances (K, K) between the states, over what each pair needs to count as two."""
        firsts = np.cumsum([0, *map(len, self.points)])[:-1]
        steps = np.add.reduceat(fit.posterior.probabilities, firsts) + 1e-6

        def entropy(counts: Floats) -> Floats:
            one, other = counts[:, :, None], counts[:, None]
            return (entr(one) + entr(other) - entr(one + other)).sum(axis=0)

        # How much knowing the patient tells of which of the two it is.
        told = 1 - entropy(steps) / entropy(steps.sum(axis=0, keepdims=True))
        # Names can join states but not part them, so the last few are kept more readily.
        crowding = (steps.shape[1] / _USUAL_COUNT) ** 1.5
        hmm = replace(fit.hmm, scatters=fit.hmm.scatters + _UNLIKE * self.prior)
        margins = separations(replace(fit, hmm=hmm)) / (crowding * (_NEAR + (_FAR - _NEAR) * told))
        if len(steps) >= _SEVERAL:
            lone = steps.max(axis=0) > _LONE * steps.sum(axis=0)
            # Below one, and still in their order.
            either = (lone[:, None] | lone) & np.isfinite(margins)
            margins[either] /= 1 + margins[either]
        return margins


def _whitening(samples: Sequence[Sample]) -> Floats:
    """From bands to the smoother cosines over them, mixed so that their noise is white."""
    n_bands = samples[0].levels.shape[1]
    cosines = dct(np.eye(n_bands), norm="ortho", axis=0).T[:, 1 : max(round(0.6 * n_bands), 3)]
    changes = np.concatenate([np.diff(one.levels, axis=0) for one in samples]) @ cosines
    sizes = np.linalg.norm(changes, axis=1)
    changes = changes[sizes <= np.quantile(sizes, 0.95)] if len(sizes) else changes
    values, axes = np.linalg.eigh(changes.T @ changes / (2 * max(len(changes), 1)))
    return cosines @ axes / np.sqrt(values + values.mean() / 100 + 1e-6)
