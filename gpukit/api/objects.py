"""A fitted map and a finished run: light handles on their stores."""

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.api.handles import Described, Scratch, folder_or_scratch
from gpukit.api.states import WithStates
from gpukit.api.viewing import Viewed
from gpukit.engine.driver import execute
from gpukit.engine.options import Asked, takes
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import MAP, StoredMap, read_array
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.runner import MapWork, earlier_runs
from gpukit.methods.statemap.settings import OPTIONS
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.progress import duration, showing
from gpukit.store.arrays import consolidate
from gpukit.store.folder import Folder, Where
from gpukit.store.journal import RUN

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from gpukit.methods.statemap.live import LiveMap


class StateMap(Described):
    """A fitted map: what defines a frame, the training frames with their places, and the regions.

    Parameters
    ----------
    where : path or URL
        The folder of an earlier run, or a map that was saved.

    Examples
    --------
    >>> fitted = gpukit.fit(features=np.random.default_rng(0).random((100, 5)), sigma=2)
    >>> gpukit.StateMap(fitted.path).n_regions == fitted.n_regions
    True
    """

    def __init__(self, where: Where, _scratch: Scratch | None = None) -> None:
        self._stored, self._scratch = StoredMap.open(where), _scratch

    @property
    def path(self) -> Path | str:
        """The store."""
        return self._stored.store.location()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that it was fitted with, as they came out."""
        return {**self._stored.attrs["settings"], **self._stored.attrs["used"]}

    @property
    def channels(self) -> list[str]:
        """The channels' names, or the columns' if it was fitted on a table."""
        return list(self._stored.space.channels)

    @property
    def freqs(self) -> NDArray[np.float64]:
        """The bands in Hz."""
        return np.array(self._stored.space.freqs)

    @property
    def n_regions(self) -> int:
        return self._stored.attrs["used"]["regions"]

    @property
    def training(self) -> NDArray[np.float32]:
        """The training frames (n, n_features), read anew on each use."""
        return self._stored.array("training")

    @property
    def points(self) -> NDArray[np.float32]:
        """The training frames' places (n, 2)."""
        return self._stored.array("points")

    def region_of(self, places: ArrayLike) -> NDArray[np.int32]:
        """The region of each of some places on the map.

        Parameters
        ----------
        places : array (n, 2)
            In map units.

        Returns
        -------
        int32 (n,)
            From 1, and 0 for NaN.

        Examples
        --------
        >>> fitted = gpukit.fit(features=np.random.default_rng(0).random((100, 5)), sigma=2)
        >>> fitted.region_of([[np.nan, np.nan]]).tolist()
        [0]
        """
        return self._stored.watershed().region_of(places)

    @takes({name: one for name, one in OPTIONS.items() if name != "map"})
    def apply(
        self,
        recording: object = None,
        out: Where | None = None,
        *,
        features: object = None,
        report: bool = True,
        progress: bool = True,
        **options: object,
    ) -> "Result":
        """Place a recording's frames, or `features`, on this map.

        Parameters
        ----------
        recording, out, features, report, progress
            As for `gpukit.run`. A setting that contradicts the map's is an error.
        **options

        Returns
        -------
        Result

        Examples
        --------
        >>> first, later = np.random.default_rng(0).random((2, 100, 5))
        >>> len(gpukit.fit(features=first, sigma=2).apply(features=later, report=False))
        100
        """
        return run_map(recording, features, out, report, progress, {**options, "map": self})

    def follow(
        self,
        sfreq: float,
        channels: Sequence[str] | None = None,
        *,
        delay: float | None = None,
        rate: float | None = None,
        exact: bool = False,
        backend: str = "auto",
        device: int | None = None,
    ) -> "LiveMap":
        """This map, for a recording that is still arriving.

        Parameters
        ----------
        sfreq : float
            Samples a second.
        channels : list of str, optional
            The names of a block's rows. By default they are the map's channels, in its order. The
            map's reference is applied to them.
        delay : float, optional
            The longest that a frame may wait for later samples, in seconds. By default it waits for
            all that the filters reach, and is placed as `apply` would place it. With less, a mirror
            image stands in for the rest, which blurs the slowest bands.
        rate, exact, backend, device
            As for `gpukit.run`.

        Returns
        -------
        LiveMap
            Its `push` takes blocks of samples, and returns the frames that they complete.

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (3, 1000))
        >>> live = gpukit.fit(signal, sfreq=100, rate=10, sigma=2).follow(100, delay=2)
        >>> live.delay <= 2
        True
        """
        from gpukit.methods.statemap.live import LiveMap

        return LiveMap(self._stored, sfreq, channels, delay, rate, exact, backend, device)

    def save(self, where: Where) -> "StateMap":
        """Copy the map, for ``--map`` or `StateMap`.

        Parameters
        ----------
        where : path or URL
            A new folder, or a new store if it ends in ``.zarr``.

        Returns
        -------
        StateMap
            The copy.

        Examples
        --------
        >>> fitted = gpukit.fit(features=np.random.default_rng(0).random((100, 5)), sigma=2)
        >>> fitted.save("kept").path.name
        'map.zarr'
        """
        folder = Folder(where)
        store = folder if str(folder).endswith(".zarr") else folder / MAP
        if store.exists() and (store.names() or not store.is_folder()):
            raise InputError(f"{store} exists already. Remove it, or choose another name.")
        self._stored.verify()
        if kept := KeptStates.open(self._stored.store):
            kept.verify()
        for file in self._stored.files(""):
            store.write(*file)
        if kept:
            kept.copy(store)
        return StateMap(store)

    def _facts(self) -> dict[str, str]:
        settings, space = self.settings, self._stored.space
        features = f"{space.n_features:,} columns"
        if space.freqs:
            features = (
                f"{len(space.channels)} channels × {len(space.freqs)} bands, "
                f"{space.freqs[0]:g} to {space.freqs[-1]:g} Hz"
            )
        return {
            "regions": f"{self.n_regions} (σ = {settings['sigma']:.3g})",
            "features": features,
            "training": f"{settings['train_size']:,} frames, perplexity {settings['perplexity']:g}",
            "method": f"{settings['preset']}, {settings['metric']} distance",
            "stored in": str(self.path),
        }


_COLOUR = """colour : str, (str, float) or array (n_frames,), optional
        Draw frames as dots, coloured by "state", "time of day", "day", "event" or "novelty"; by
        the amplitude of a (channel, frequency in Hz); or by numbers of your own."""


def _variable(name: str, meaning: str) -> Any:
    return property(lambda self: self[name], doc=meaning)


def _plot(name: str, choice: str = "") -> Callable[..., "Figure"]:
    """`choice` is the docstring's entry for the one keyword that this figure takes."""

    def plot(self: "Result", **options: Any) -> "Figure":
        from gpukit.methods.statemap.page.figures import draw

        return draw(self._folder, name, **options)

    whole = signature(plot)
    own = [Parameter(word, Parameter.KEYWORD_ONLY, default=None) for word in choice.split()[:1]]
    vars(plot)["__signature__"] = whole.replace(parameters=[whole.parameters["self"], *own])
    parameters = f"Parameters\n    ----------\n    {choice}\n\n    " * bool(choice)
    plot.__doc__ = f"""The report's figure {name!r}.

    {parameters}Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 20, (3, 1000))
    >>> result = gpukit.run(signal, sfreq=100, rate=10, sigma=2, report=False)
    >>> result.plot_{name}().savefig("{name}.png")
    """
    return plot


class Result(WithStates, Viewed, Described):
    """A finished run. Each variable is read whole when it is asked for; `dataset` is lazy."""

    def __init__(self, folder: Folder, _scratch: Scratch | None = None) -> None:
        self._folder, self._scratch = Folder(folder), _scratch

    @classmethod
    def checked(cls, folder: Folder) -> "Result":
        folder = Folder(str(folder).removesuffix(f"/{RESULT}"))
        require_finished(folder)
        return cls(folder)

    time = _variable("time", "Seconds from the first sample, gaps included: (n_frames,).")
    embedding = _variable("embedding", "Places on the map, NaN where invalid: (n_frames, 2).")
    region = _variable("region", "Regions from 1, and 0 where invalid: (n_frames,).")
    segment = _variable("segment", "Each frame's continuous stretch, from 0.")
    source = _variable("source", "Each frame's index into `sources`.")
    speed = _variable("speed", "Map units a second; NaN at a segment's first frame.")
    novelty = _variable("novelty", "Each frame's distance to its nearest training frame.")

    state = _variable("state", "Lasting states from 1, as found, and 0 where invalid: (n_frames,).")
    state_probability = _variable("state_probability", "The probability of each frame's `state`.")

    @property
    def novel(self) -> NDArray[np.bool_]:
        """Whether each frame lies beyond the map's threshold of `novelty`. False where invalid."""
        return self.novelty > self.info["novel"]["threshold"]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name in ("state", "state_probability"):
            RunStates.required(self._folder)
        elif not isinstance(name, str) or name not in self.dataset:
            raise KeyError(f"A result has {', '.join(map(str, self.dataset))}; not {name!r}.")
        return read_array(self._folder / RESULT, name)

    def __len__(self) -> int:
        return self.info["frames"]["total"]

    @property
    def path(self) -> Path | str:
        """The run's folder."""
        return self._folder.location()

    @cached_property
    def info(self) -> dict[str, Any]:
        """The content of run.json: settings, inputs, timings, warnings and the audit."""
        return self._folder.read_json(RUN)

    @property
    def sources(self) -> list[str]:
        """The input files' names."""
        return list(self.info["inputs"]["sources"])

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """result.zarr, opened lazily by xarray."""
        import xarray

        dataset = xarray.open_zarr(self._folder.location(RESULT), consolidated=False)
        # A temporary folder must outlive the dataset's lazy reads.
        weakref.finalize(dataset, id, self._scratch)
        return dataset

    @cached_property
    def map(self) -> StateMap:
        """The map that the frames lie on."""
        return StateMap(self._folder, self._scratch)

    def report(self) -> Path | str:
        """Write report.html again, from the stores alone.

        Returns
        -------
        Path, or URL
            Where it is.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.run(features=table, sigma=2, report=False).report().name
        'report.html'
        """
        from gpukit.methods.statemap.page.sections import write_report

        write_report(self._folder)
        consolidate(self._folder, RESULT)
        return self._folder.location("report.html")

    plot_hypnogram = _plot("hypnogram")
    plot_states = _plot("states")
    plot_density = _plot("density", _COLOUR)
    plot_regions = _plot("regions", _COLOUR)
    plot_wavelets = _plot("wavelets", "region : int from 1, optional")
    plot_dominant = _plot("dominant")
    plot_path = _plot("path", "regions : list of int from 1, optional")
    plot_speed = _plot("speed")
    plot_arcs = _plot("arcs", _COLOUR)
    plot_transitions = _plot("transitions")
    plot_markov = _plot("markov")
    plot_eigenvalues = _plot("eigenvalues")
    plot_timeline = _plot("timeline")

    def _facts(self) -> dict[str, str]:
        frames, inputs, origin = self.info["frames"], self.info["inputs"], self.info["map"]
        rate, (first, *others) = self.info["settings"].get("rate"), self.sources
        length = f", {duration(inputs['duration_s'])} at {rate:g} a second" if rate else ""
        states = KeptStates.of_run(self._folder)
        facts = {
            "input": f"{first} and {len(others)} more" if others else first,
            "frames": f"{frames['total']:,}{length}, in {inputs['n_segments']} segment(s)",
            "valid": f"{100 * frames['valid'] / frames['total']:.1f} %",
            "map": f"{origin['n_regions']} regions, "
            + ("fitted here" if origin["fitted"] else f"from {origin['from']}"),
            "states": ", ".join(states.naming.labels) if states else "",
            "warnings": " ".join(self.info["warnings"]),
            "stored in": str(self.path),
        }
        return {name: value for name, value in facts.items() if value}


def run_map(
    recording: object, features: object, out: Where | None, report: bool, shown: bool, asked: Asked
) -> Result:
    """`gpukit.run`, on options that have been checked."""
    with showing(shown):
        request = Request.of(recording, features, asked, out)
        folder, scratch = folder_or_scratch(out)
        work = MapWork(request, folder, report)
        execute(work, request.resources, earlier_runs(asked.get("reuse")))
    return Result(folder, scratch)
