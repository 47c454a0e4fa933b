"""Task states in the store of `gpukit network`, and their match with an earlier result's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.clustering.valleys import valley_of
from gpukit.engine.analysis import Output, load
from gpukit.errors import NoResult
from gpukit.methods.network.settings import NetworkSettings
from gpukit.methods.network.setup import Setup
from gpukit.methods.weighing import distinct_states
from gpukit.networks.checks import Floats
from gpukit.networks.states import (
    COUNTS,
    HiddenStates,
    TaskStates,
    hidden_states,
    match_states,
    require_hmm,
    task_states,
)
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.privacy import as_named_by
from gpukit.store.folder import folder_of


@dataclass(frozen=True)
class _EarlierStates:
    """Another result's states, on the channels that it shares with `columns` of ours."""

    identity: str
    sources: list[str]
    columns: list[int]
    centroids: Floats
    mean: Floats
    sd: Floats

    @classmethod
    def open(cls, where: object, channels: list[str], band: list[float]) -> "_EarlierStates":
        folder = folder_of(where)
        dataset, run = load(folder)
        if "centroid" not in dataset:
            raise NoResult(f"{folder} has no states to match. Make it with --states.")
        if run["settings"]["band"] != band:
            low, high = run["settings"]["band"]
            raise NoResult(f"The states in {folder} are of another band: {low:g} to {high:g} Hz.")
        found = NameIndex(dataset.attrs["channels"]).match(channels)
        ours = [index for index, at in enumerate(found) if at is not None]
        if 2 * len(ours) < len(channels):
            raise NoResult(
                f"The states in {folder} are of other channels: "
                f"{listing(dataset.attrs['channels'], 5)}, not {listing(channels, 5)}."
            )
        theirs = [at for at in found if at is not None]
        names = "centroid", "feature_mean", "feature_sd"
        arrays = (dataset[name].to_numpy()[..., theirs] for name in names)
        return cls(run["identity"], run["inputs"]["sources"], ours, *arrays)


@dataclass(frozen=True)
class StateJob:
    """Find `k` states, or the most stable number of them, or one if no valley parts them."""

    k: int | None
    repeats: int
    earlier: _EarlierStates | None

    @classmethod
    def of(
        cls, settings: NetworkSettings, channels: list[str], band: list[float]
    ) -> "StateJob | None":
        if settings.states is None and settings.match is None:
            return None
        require_hmm()
        earlier = (
            None if settings.match is None else _EarlierStates.open(settings.match, channels, band)
        )
        k = len(earlier.centroids) if earlier and settings.states is None else settings.states
        return cls(k if isinstance(k, int) else None, settings.repeats, earlier)

    def settings(self) -> dict[str, object]:
        match = self.earlier and self.earlier.identity
        return {"states": self.k or "auto", "repeats": self.repeats, "match": match}

    def fit(
        self,
        output: Output,
        features: Floats,
        conditions: NDArray[np.intp] | None,
        setup: Setup,
        samples: list[int],
    ) -> tuple[TaskStates, HiddenStates]:
        """Fit to `features` (trials, steps, n), which lie at `samples`; store all but labels."""
        curves = 1 + (1 if conditions is None else len(np.unique(conditions)))
        total = None if self.k else curves * self.repeats * len(COUNTS)
        find = partial(
            task_states,
            features,
            self.k or COUNTS,
            repeats=self.repeats,
            conditions=conditions,
            seed=setup.seed,
        )
        states = TaskStates(
            **output.step(
                "Finding states", lambda advance: vars(find(progress=advance)), total, "clusterings"
            )
        )
        band, stable = setup.steps.band, states.k
        stretches = setup.steps.stretch_of(samples).repeat(features.shape[1])
        valley = valley_of(features.reshape(len(stretches), -1), band.width / band.hop, stretches)
        if valley.single and not self.k:
            one = task_states(features, 1)
            states = replace(states, centroids=one.centroids, labels=one.labels)
        output.note(n_states=states.k, most_stable=None if self.k else stable)
        output.claim("states", distinct_states(valley, "steps"))
        hidden = HiddenStates(
            **output.step("Fitting hidden states", lambda _: vars(hidden_states(features, states)))
        )
        mean, sd = features.mean(axis=(0, 1)), features.std(axis=(0, 1))
        output.put("centroid", "task_state channel", states.centroids, "item 0 is state 1")
        output.put("hidden_mean", "task_state channel", hidden.means)
        output.put("hidden_transitions", "task_state next_state", hidden.transitions, "in a step")
        output.put("feature_mean", "channel", mean)
        output.put("feature_sd", "channel", sd)
        if not self.k:
            output.put("state_count", "state_count", states.counts)
            output.put("disagreement", "state_count repeat", states.disagreement, "1 - NMI")
            output.put("null_disagreement", "state_count repeat", states.null, "for a Gaussian")
        if earlier := self.earlier:
            at = earlier.columns
            pooled = np.sqrt((sd[at] ** 2 + earlier.sd**2) / 2 + (mean[at] - earlier.mean) ** 2 / 4)
            matching = match_states(earlier.centroids, states.centroids[:, at], pooled)
            changes = np.full((len(matching.pairs), len(mean)), np.nan)
            changes[:, at] = matching.changes
            output.put("match_pair", "match side", matching.pairs, "the earlier state, and ours")
            output.put("match_distance", "match", matching.distances)
            output.put("match_change", "match channel", changes, "ours less theirs, in deviations")
            unmatched = [states.tolist() for states in matching.unmatched]
            names = as_named_by(output.sources, earlier.sources)
            output.note(match={"sources": names, "unmatched": unmatched})
        return states, hidden
