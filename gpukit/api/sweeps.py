"""What `gpukit.sweep` returns: its runs, and their comparison."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from gpukit.api.objects import Result
from gpukit.engine.options import spelled
from gpukit.methods.statemap.summary_store import Summary
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Sweep(dict[tuple[object, ...], Result]):
    """A dict from each combination of the settings called `over` to its `Result`."""

    def __init__(self, over: Iterable[str]) -> None:
        super().__init__()
        self._over = list(over)

    def table(self) -> "pandas.DataFrame":
        """The runs side by side. No column says which is right: see `gpukit.validate`.

        Returns
        -------
        pandas.DataFrame
            A row for each run, with its settings and then `n_regions`; `n_states`; `mean_visit`, to
            a region, in seconds; the `valid` and `novel` shares of the frames; and `agreement`: the
            adjusted mutual information between its regions and the first run's, 1 if they are the
            same and 0 by chance.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.sweep(features=table, over={"sigma": [1, 2]}).table().sigma.tolist()
        [1, 2]
        """
        import pandas

        summaries, rows = [Summary.load(Folder(one.path)) for one in self.values()], []
        for (values, result), s in zip(self.items(), summaries, strict=True):
            valid = int(s.frames_in.sum())
            measures = {
                "n_regions": s.n_regions,
                "n_states": result.info.get("states", {}).get("n_states", 0),
                "mean_visit": valid / s.visits_to.sum() / s.frame_rate if valid else np.nan,
                "valid": valid / s.n_frames,
                "novel": result.info["novel"]["frames"] / valid if valid else np.nan,
                "agreement": _agreement(summaries[0], s),
            }
            rows.append(dict(zip(self._over, values, strict=True)) | measures)
        return pandas.DataFrame(rows)

    def plot(self) -> "Figure":
        """Each run's map of regions, with its row of `table` in brief.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.sweep(features=table, over={"sigma": [1, 2]}).plot().savefig("sweep.png")
        """
        from gpukit.methods.statemap.maps import load_watershed
        from gpukit.plots.maps import side_by_side
        from gpukit.plots.style import literal
        from gpukit.wording import counted, number

        titles = []
        for values, row in zip(self, self.table().itertuples(), strict=True):
            asked = (f"{k} {spelled(v)}" for k, v in zip(self._over, values, strict=True))
            visit = number(row.mean_visit) + (" s" if self[values].dataset.timed else " frames")
            found = f"{counted(row.n_regions, 'region')}, visits of {visit}"
            agreeing = f"agreement with the first {row.agreement:.2f}"
            titles.append("\n".join([*map(literal, asked), found, agreeing]))
        return side_by_side([load_watershed(one.path) for one in self.values()], titles)


def _agreement(first: Summary, other: Summary) -> float:
    """On the frames that the summaries keep, matched by time, where both are valid."""
    from sklearn.metrics import adjusted_mutual_info_score

    at = (np.searchsorted(other.track_time, first.track_time + 1e-7, "right") - 1).clip(0)
    near = np.abs(other.track_time[at] - first.track_time) < other.stride / other.frame_rate
    both = near & (first.track_region > 0) & (other.track_region[at] > 0)
    if not both.any():
        return np.nan
    return adjusted_mutual_info_score(first.track_region[both], other.track_region[at][both])
