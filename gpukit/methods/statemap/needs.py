"""What a state map needs of memory and disk."""

from gpukit.engine.budget import Needs, memory_allowed
from gpukit.methods.statemap.fitting import expected_size
from gpukit.methods.statemap.kept_signal import expected_bytes
from gpukit.methods.statemap.presets import PRESETS
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.states.cells import expected_coarse_bytes

#: What drawing the report brings any run to, however small its input.
REPORT_BYTES = 650_000_000
# A process that helps to draw it, and a thread that reads coarse amplitudes meanwhile.
_HELPER_BYTES, _READER_BYTES = 300e6, 60e6
# More helpers would take a run past 2 GB. For a short recording none is ready in time.
_MOST_HELPERS, _HELPED_FROM_S = 3, 180
# The training set, and the search's copies of it while they are made.
_TRAINING_COPIES = 2.8
# The neighbour graph, and t-SNE's copies of the affinities.
_BYTES_A_TRAINING_FRAME = 12e3
_CANDIDATES = 3000
# The summary's counts of transitions, at every lag: measured.
_BYTES_A_PAIR_OF_REGIONS = 120
_STORED_BYTES_A_FRAME = 17
# The summary, the report and its figures.
_FIXED_DISK_BYTES = 10e6


def helpers_for(request: Request, threads: int) -> int:
    """How many processes help to draw the report, within the workers and the memory."""
    if request.chunks.n_frames < _HELPED_FROM_S * request.source.frame_rate:
        return 0
    room = (request.resources.memory or memory_allowed()) - REPORT_BYTES - threads * _READER_BYTES
    return max(min(threads - 1, _MOST_HELPERS, int(room // _HELPER_BYTES)), 0)


def needs_of(request: Request, train_size: int | None = None) -> Needs:
    """With a `train_size`, or a map in the request, nothing is fitted."""
    source, chunks = request.source, request.chunks
    given = request.map.attrs["used"]["train_size"] if request.map else train_size
    size = given or expected_size(source, chunks.n_frames, request.settings.train_size)
    frame, training = 4 * source.space.n_features, size * 4 * source.width
    fitting = 0 if given else training + _BYTES_A_TRAINING_FRAME * size
    sample = chunks.sample[1]
    each = source.span_bytes + frame * (3 * sample.rows + _CANDIDATES) + 100 * chunks.frames
    results = _STORED_BYTES_A_FRAME * chunks.n_frames + frame * sample.rows * sample.n_chunks
    coarse = expected_coarse_bytes(source)
    disk = int(training + results + coarse + expected_bytes(source) + _FIXED_DISK_BYTES)
    # Until the training set is pooled, the blocks' draws lie beside it.
    # So do the chunks' coarse amplitudes, until they are gathered.
    # And frames that are made only once, until they are placed.
    stored = 0 if given else PRESETS[request.settings.preset].stored_bytes(source, size)
    stored += frame * sample.rows * sample.n_chunks if stored else 0
    peak = max(disk + coarse + stored, 0 if given else 2 * training)
    regions = request.map.attrs["used"]["regions"] if request.map else request.settings.regions
    summary = _BYTES_A_PAIR_OF_REGIONS * min(regions or 0, size) ** 2
    return Needs(int(max(_TRAINING_COPIES * training, fitting, summary)), each, disk, peak)
