"""Steps S6 to S13 one at a time, on arrays, for studies of the method itself.

In turn they give what `gpukit.run` gives. S6 and S8 stream their input, and return arrays.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.api.objects import Scratch
from gpukit.backends import get_backend
from gpukit.backends.threads import cores
from gpukit.dynamics import SpeedHistogram, SpeedMixture, memory, speed, transition_matrix
from gpukit.embedding import Placed, Placer, complete, fit_map
from gpukit.engine.budget import threads_within
from gpukit.engine.driver import execute
from gpukit.engine.options import Asked, takes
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


@takes(OPTIONS)
def training_set(
    recording: object = None, *, features: object = None, progress: bool = True, **options: object
) -> tuple[Floats, NDArray[np.int64]]:
    """S6: the training frames (n, n_features), and their frame numbers. Options as for `run`."""
    scratch = Scratch()
    with showing(progress):
        request = Request.of(recording, features, options)
        execute(_TrainingOnly(request, Folder(scratch.path)), request.resources)
    store = Folder(scratch.path) / MAP
    return read_array(store, "training"), read_array(store, "frame")


@takes(OPTIONS)
def embed(training: ArrayLike, **options: object) -> Floats:
    """S7: places (n, 2) for `training` (n, n_features), by t-SNE.

    `options` are `perplexity`, `seed`, `metric`, `backend`, `device` and `workers`.
    """
    frames, request = _training(training, options)
    settings, resources = request.settings, request.resources
    backend = get_backend(resources.backend, resources.device)
    threads = fitting.layout_threads(len(frames), resources.workers or cores())
    return fit_map(
        frames, settings.perplexity, settings.seed, backend, settings.metric, threads=threads
    )


@takes(OPTIONS)
def place(
    recording: object = None,
    *,
    features: object = None,
    training: ArrayLike,
    points: ArrayLike,
    progress: bool = True,
    **options: object,
) -> tuple[Floats, Floats]:
    """S8: every frame's place (n_frames, 2) among `training` at `points`, and its novelty.

    `options` are those of `run`. The ones that define a frame must be as they were for `training`.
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
    """S9: about so many `regions` of the density of `places` (n, 2), or those of a given `sigma`.

    ``.region_of(places)`` labels frames. The grid lies around `points` if they are given, as it
    does in a run, and else around `places`.
    """
    grid = Grid.around(places if points is None else points)
    return cut(histogram(places, grid), grid, sigma=sigma, regions=regions)


def profiles(amplitudes: Any, region: ArrayLike) -> Floats:
    """S10: each region's mean of `amplitudes` (n, ...), which may be lazy. Row 0 is region 1."""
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
    """S11: resting and moving, as two Gaussians on log₁₀ of `speeds`; None if there are too few."""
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
