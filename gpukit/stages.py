"""The state map's steps one at a time, on arrays, for studies of the method itself.

In turn they give what `gpukit.run` gives. `training_set` and `place` stream their input.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.api.handles import Scratch
from gpukit.backends import get_backend
from gpukit.backends.threads import cores
from gpukit.dynamics import SpeedHistogram, SpeedMixture, memory, speed, transition_matrix
from gpukit.embedding import Placed, Placer, complete, fit_layout
from gpukit.engine.budget import threads_within
from gpukit.engine.driver import execute
from gpukit.engine.options import OUT, Asked, takes
from gpukit.engine.stages import Stages
from gpukit.engine.workers import start_workers
from gpukit.errors import InputError
from gpukit.methods.statemap import fitting, tasks
from gpukit.methods.statemap.maps import MAP, read_array
from gpukit.methods.statemap.needs import needs_of
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.runner import MapWork
from gpukit.methods.statemap.settings import OPTIONS
from gpukit.progress import showing, stage
from gpukit.regions import Grid, Watershed, cut, histogram, mean_amplitudes
from gpukit.store.folder import Folder

__all__ = [
    "embed",
    "memory",
    "place",
    "profiles",
    "regions",
    "speed",
    "speed_mixture",
    "training_set",
    "transition_matrix",
]

Floats = NDArray[np.float32]
_SLAB_VALUES = 1 << 22


class _TrainingOnly(MapWork):
    def compute(self, run: Stages[tasks.MapJob]) -> None:
        fitting.train(run)


@takes(OPTIONS, OUT)
def training_set(
    recording: object = None, *, features: object = None, progress: bool = True, **options: object
) -> tuple[Floats, NDArray[np.int64]]:
    """Draw the frames that a map is fitted on, from small maps of each block of time.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    features : array (frames, features), optional
        In place of a recording, as for `gpukit.run`.
    progress : bool
        Whether to show progress on stderr.
    **options

    Returns
    -------
    training : float32 (n, n_features)
        Under the KL metric, each row sums to 1.
    frames : int64 (n,)
        Each row's frame number in the input.

    Examples
    --------
    >>> table = np.random.default_rng(0).random((60, 4))
    >>> training, frames = gpukit.stages.training_set(features=table, train_size=20, progress=False)
    >>> training.shape, frames.shape
    ((20, 4), (20,))
    """
    scratch = Scratch()
    with showing(progress):
        request = Request.of(recording, features, options)
        execute(_TrainingOnly(request, Folder(scratch.path)), request.resources)
    store = Folder(scratch.path) / MAP
    return read_array(store, "training"), read_array(store, "frame")


@takes(OPTIONS, OUT)
def embed(training: ArrayLike, **options: object) -> Floats:
    """Lay the training frames out on a plane, by t-SNE.

    Of the options of `gpukit.run`, it uses `perplexity`, `seed`, `metric`, `backend`, `device` and
    `workers`.

    Parameters
    ----------
    training : array (n, n_features)
        As from `training_set`.
    **options

    Returns
    -------
    float32 (n, 2)
        Each frame's place, in map units.

    Examples
    --------
    >>> gpukit.stages.embed(np.random.default_rng(0).random((20, 4)), perplexity=5).shape
    (20, 2)
    """
    frames, request = _training(training, options)
    settings, resources = request.settings, request.resources
    backend = get_backend(resources.backend, resources.device)
    threads = fitting.layout_threads(len(frames), resources.workers or cores())
    return fit_layout(
        frames, settings.perplexity, settings.seed, backend, settings.metric, threads=threads
    )


@takes(OPTIONS, OUT)
def place(
    recording: object = None,
    *,
    features: object = None,
    training: ArrayLike,
    points: ArrayLike,
    progress: bool = True,
    **options: object,
) -> tuple[Floats, Floats]:
    """Re-embedding: put every frame on the map, among its nearest training frames.

    The options that define a frame must be as they were for `training`.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    features : array (frames, features), optional
        In place of a recording, as for `gpukit.run`.
    training : array (n, n_features)
        From `training_set`.
    points : array (n, 2)
        Their places in map units, from `embed`.
    progress : bool
        Whether to show progress on stderr.
    **options

    Returns
    -------
    places : float32 (n_frames, 2)
        In map units; NaN for an invalid frame.
    novelty : float32 (n_frames,)
        The distance to the nearest training frame: in bits, under the KL metric.

    Examples
    --------
    >>> known, points = [[9, 1], [8, 1], [1, 8], [1, 9]], [[0, 0], [1, 1], [20, 20], [21, 21]]
    >>> places, novelty = gpukit.stages.place(
    ...     features=np.array([[1.0, 9], [9, 1]]), training=np.array(known), points=points,
    ...     progress=False,
    ... )
    >>> (places[:, 0] > 10).tolist()
    [True, False]
    """
    request = Request.of(recording, features, options)
    source, resources, chunks = request.source, request.resources, request.chunks
    frames = _training(training, {"metric": request.settings.metric})[0]
    places = np.asarray(points, np.float32)
    if frames.shape[1] != source.space.n_features or places.shape != (len(frames), 2):
        raise InputError(
            f"The input has {source.space.n_features} features, so `training` must be "
            f"(n, {source.space.n_features}) and `points` (n, 2); got {frames.shape} and "
            f"{places.shape}."
        )
    source.digest()
    job = request.job(Folder("."))

    def load(job: tasks.MapJob) -> tuple[Placer, Floats]:
        how = job.backend, job.metric, job.source.space.shape[1]
        placer = Placer(frames, places, job.settings.perplexity, *how)
        return placer, complete(frames, job.metric)

    def task(job: tasks.MapJob, index: int) -> Placed:
        return tasks.place_frames(job, index, np.empty(0, np.int64), load)[0]

    embedding, novelty = np.empty((chunks.n_frames, 2), "f4"), np.empty(chunks.n_frames, "f4")
    needs = needs_of(request, len(frames))
    with (
        showing(progress),
        start_workers(job, threads_within(resources, needs.shared, needs.each)) as workers,
        stage("Placing frames", chunks.n_frames) as advance,
    ):

        def receive(item: tuple[int], placed: Placed) -> None:
            rows = slice(*chunks.span(*item))
            embedding[rows], novelty[rows] = placed.places, placed.novelty
            advance(len(placed.places))

        workers.each(task, [(index,) for index in range(len(chunks))], receive)
    return embedding, novelty


def regions(
    places: ArrayLike,
    regions: int = 60,
    *,
    sigma: float | None = None,
    points: ArrayLike | None = None,
) -> Watershed:
    """Cut the density of places into regions, by watershed.

    Parameters
    ----------
    places : array (n, 2)
        In map units. NaN rows are skipped.
    regions : int
        About how many there should be.
    sigma : float, optional
        The width of the smoothing, in map units. If it is given, it decides their number.
    points : array (m, 2), optional
        The training frames' places. The grid lies around these, as in a run, or else `places`.

    Returns
    -------
    Watershed
        Its ``region_of(places)`` labels frames, from 1.

    Examples
    --------
    >>> places = [[0, 0], [1, 0], [9, 9]]
    >>> gpukit.stages.regions(places, sigma=1).region_of(places).tolist()
    [1, 1, 2]
    """
    grid = Grid.around(places if points is None else points)
    return cut(histogram(places, grid), grid, sigma=sigma, regions=regions)


def profiles(amplitudes: Any, region: ArrayLike) -> Floats:
    """Each region's mean amplitudes.

    Parameters
    ----------
    amplitudes : array (n, ...)
        Such as (frames, channels, freqs) in microvolts. It may be lazy. NaN is skipped.
    region : int array (n,)
        Each frame's, from 1. Frames of region 0 are skipped.

    Returns
    -------
    float32 (K, ...)
        In the unit of `amplitudes`. Row 0 is region 1, and a region without a frame is NaN.

    Examples
    --------
    >>> gpukit.stages.profiles(np.array([[10.0], [30], [5]]), [1, 1, 2]).tolist()
    [[20.0], [5.0]]
    """
    labels, shape = np.asarray(region), tuple(amplitudes.shape)
    if labels.shape != shape[:1] or labels.dtype.kind not in "iu" or not labels.any():
        raise InputError(f"`region` must give each of the {shape[0]} frames a label, from 1.")
    width, n_regions = int(np.prod(shape[1:])), int(labels.max())
    step = max(_SLAB_VALUES // width, 1)
    slabs = (
        (labels[i : i + step], np.asarray(amplitudes[i : i + step]).reshape(-1, width, 1))
        for i in range(0, len(labels), step)
    )
    return mean_amplitudes(slabs, (n_regions, width, 1)).reshape(n_regions, *shape[1:])


def speed_mixture(speeds: ArrayLike) -> SpeedMixture | None:
    """Part resting from moving, by two Gaussians on the logarithm of speed.

    Parameters
    ----------
    speeds : array (n,)
        In map units a second, as from `speed`. NaN and 0 are skipped.

    Returns
    -------
    SpeedMixture or None
        `weights`, and `means` and `deviations` in log₁₀ of speed, each (2,) with resting first;
        and the `threshold` speed. None if there are too few speeds.

    Examples
    --------
    >>> mixture = gpukit.stages.speed_mixture([1] * 30 + [100] * 10)
    >>> mixture.weights.round(2).tolist(), mixture.means.round().tolist()
    ([0.75, 0.25], [0.0, 2.0])
    """
    counts = SpeedHistogram()
    counts.add(np.asarray(speeds))
    return counts.mixture()


def _training(training: ArrayLike, options: Asked) -> tuple[Floats, Request]:
    """`training` as frames, checked as any table is."""
    request = Request.of(None, training, options)
    request.source.digest()
    n, backend = request.chunks.n_frames, get_backend("cpu")
    span = request.source.span(0, n)
    frames = span.amplitudes(np.arange(n), backend).reshape(n, -1)
    # Frames that sum to 1 already are left as they are, since t-SNE magnifies any rounding.
    if request.settings.metric == "kl" and not (
        np.allclose(frames.sum(axis=1), 1, atol=1e-4) and frames.min() > 0
    ):
        frames = span.frames(np.arange(n), backend)
    complete(frames, request.settings.metric)
    return frames, request
