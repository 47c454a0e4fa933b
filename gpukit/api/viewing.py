"""From a `Result` to the signal behind it."""

import os
from functools import cached_property
from typing import TYPE_CHECKING

from gpukit.api.handles import Scratch
from gpukit.engine.common import READING
from gpukit.engine.options import takes
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.states.similar import StretchIndex
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from gpukit.view.server import Viewer


class Viewed:
    _folder: Folder
    _scratch: Scratch | None

    @takes(READING)
    def view(
        self,
        recording: object = None,
        *,
        video: str | os.PathLike[str] | None = None,
        video_offset: float = 0.0,
        port: int = 0,
        **options: object,
    ) -> "Viewer":
        """Start the viewer of ``gpukit view``. It shows itself in a notebook.

        Parameters
        ----------
        recording : Recording, or anything that `gpukit.read` takes, optional
            The run's input, if it has moved, was in memory or was anonymized. Other content is an
            InputError.
        video : path, optional
            The bedside video, in a format that browsers play.
        video_offset : float
            The result's time at the video's first picture, in seconds.
        port : int
            On this machine's loopback address; 0 takes any that is free.
        **options

        Returns
        -------
        Viewer
            With its `url`, the `selection` in the page as times, and `close`.

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (3, 1000))
        >>> result = gpukit.run(signal, sfreq=100, rate=10, sigma=2, report=False)
        >>> with result.view(signal, sfreq=100) as viewer:
        ...     list(viewer.selection)
        ['start', 'duration']
        """
        from gpukit.view.server import Viewer

        return Viewer(self._folder, recording, options, port, video, video_offset, self._scratch)

    @cached_property
    def _stretches(self) -> StretchIndex:
        return StretchIndex.of(RunStates.required(self._folder).mended)

    def similar(self, start: float, duration: float, count: int = 10) -> "pandas.DataFrame":
        """The other stretches whose amplitudes, by channel and band, are most like one's.

        Each episode is listed once. The recording is not needed.

        Parameters
        ----------
        start, duration : float
            The stretch, in seconds.
        count : int
            The longest list, up to 200.

        Returns
        -------
        pandas.DataFrame
            `start` and `duration` in seconds, by falling `similarity`: a cosine, from 0 to 1.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((600, 5))
        >>> table[100:120, 0] = table[400:420, 0] = 9
        >>> result = gpukit.run(features=table, rate=10, sigma=2, report=False)
        >>> result.similar(10, 2).start.round().tolist()[0]
        40.0
        """
        import pandas

        return pandas.DataFrame(self._stretches.most_like(start, duration, count))

    def plot_traces(
        self, *, start: float | None = None, duration: float = 10.0, recording: object = None
    ) -> "Figure":
        """The report's figure 'traces'; or, from `start`, the raw signal of every channel.

        Parameters
        ----------
        start, duration : float, optional
            In seconds. A page lasts a minute at most.
        recording : Recording or path, optional
            As for `view`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> recording = gpukit.read(np.random.default_rng(0).normal(0, 20, (3, 1000)), 100)
        >>> result = gpukit.run(recording, rate=10, sigma=2, report=False)
        >>> result.plot_traces(start=4, duration=2, recording=recording).savefig("traces.png")
        """
        from gpukit.methods.statemap.page.figures import draw
        from gpukit.view.recordings import find_recordings
        from gpukit.view.traces import Signals

        if start is None:
            return draw(self._folder, "traces")
        return Signals(find_recordings(self._folder, recording, {})).figure(start, duration)
