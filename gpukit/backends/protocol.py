"""What a back end must do. `reference.py` defines the answers.

An `Array` lives on the back end's device, so a chunk can stay there from samples to places.
Callers use only its ``shape``, ``len``, ``reshape``, basic slices, and `to_host`.
Arguments typed as NumPy arrays are on the host. One back end serves several threads at once.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpukit.backends.bank import Bank
from gpukit.backends.layout import Layout
from gpukit.backends.threads import Outcome
from gpukit.backends.whitener import Whitener

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

#: NumPy, CuPy or torch. They share no base class, and each back end takes only its own.
Array = Any
Rows = NDArray[np.float32]
Positions = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Is told the share that is done, now and then, and may raise to stop.
OnProgress = Callable[[float], None] | None
Metric = Literal["kl", "euclidean"]
# From places (n, 2) to the sums (n, 5) that `Backend.forces` describes.
Forces = Callable[[NDArray[np.floating]], NDArray[np.floating]]
# Channels' curves in a batch of windows, moved earlier and later: (batch, size, n_channels) each.
Curves = tuple[NDArray[np.float64], NDArray[np.float64]]
# Squared distances, and the lags and signs that give them: (batch, n_pairs) each.
Least = tuple[NDArray[np.float64], NDArray[np.int32], NDArray[np.int8]]

# The least value of a feature in a frame, so that every logarithm is finite.
FLOOR = 1e-12
# The least mean amplitude of which a level is the logarithm.
LEAST_AMPLITUDE = float(np.finfo(np.float32).tiny)
# Below this share of |a|² + |b|², the expansion of |a − b|² has lost too many digits.
CANCELLED = 1e-6


class Transform(Protocol):
    """The wavelet transform of one stretch of signal."""

    def at(self, positions: Positions, missing: Mask | None = None, out: Array = None) -> Array:
        """Amplitudes at `positions`, float32 (n, n_channels, n_freqs).

        Positions index the samples that were transformed, and ascend. Where `missing`
        (n, n_channels) is set, the amplitudes are NaN. `out` is contiguous, if it is given.
        """


class Index(Protocol):
    """Reference frames, kept on the device and ready to be searched."""

    # How many approximate settings `search` has. With 0 every search is exact.
    efforts: int

    def search(self, frames: Array, k: int, effort: int | None = None) -> tuple[Array, Array]:
        """Each frame's `k` nearest references: int32 indices and float32 distances, (n, k).

        `k` is at most the number of references. With no `effort` the search is exact in float32
        and sorted, nearest first. An effort from 0 to ``efforts - 1`` may round, or use the
        likeness of consecutive frames, less so as it rises. Then only the nearest is sure of its
        column, 0.
        """


class QuickGraph(NamedTuple):
    """A graph need only be so exact that its affinities at `perplexity` hardly differ.

    `n_bands` is as for `Backend.index`.
    """

    perplexity: float
    n_bands: int = 1


class Backend(Protocol):
    """The heavy operations of the main job."""

    name: str
    # Frames to take from amplitudes to places in one go.
    batch_frames: int
    # Values in the operands and products of one call to `add_moduli` or `least_squares`.
    product_batch: int

    def describe(self) -> str:
        """The device and its precision, in one line."""

    def caller_threads(self) -> int:
        """The threads over which to cut up one large call. A device needs only one."""

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest of `values`; NaN if there is one."""

    def asarray(self, values: Array) -> Array:
        """`values` on the device, as contiguous float32. It may share their memory."""

    def empty(self, shape: tuple[int, ...]) -> Array:
        """A new float32 array on the device."""

    def to_host(self, values: Array, rows: NDArray[np.int64] | None = None) -> NDArray[Any]:
        """`values`, or only those `rows` of them, as a NumPy array. It may share their memory."""

    def admitted(self, work: Callable[[], Outcome]) -> Outcome:
        """``work()``, once the device has room for another thread's arrays.

        If memory runs out, it is begun again with the device to itself. It must leave nothing on
        the device that only its own thread needs.
        """

    def may_shrink(self) -> bool:
        """After a MemoryError: whether to go on in smaller batches, which give the same results."""

    def transform(self, samples: Array, bank: Bank, start: int, stop: int) -> Transform:
        """Prepare amplitudes from `start` to `stop` of finite `samples` (n_channels, n_samples).

        The samples are on the host or the device, and not always contiguous. The transform is
        circular over ``bank.window`` or a longer one, less the straight line between that window's
        levels at its ends, each a mean of `END_SAMPLES`.
        """

    def frames(self, features: Array, fill: Rows | None = None) -> Array:
        """Frames from `features` (n, n_features): each row over its sum, floored.

        A NaN feature takes its value in `fill`, and the others share what is left of 1. With no
        `fill` it stays NaN. Features that sum to zero share equally. The input is left as it is.
        """

    def wavelet_frames(
        self,
        transform: Transform,
        positions: Positions,
        missing: Mask | None = None,
        fill: Rows | None = None,
    ) -> Array:
        """`frames` of ``transform.at(positions, missing)``, which a device may make when needed.

        Do not slice or reshape the result before it has been through `asarray`.
        """

    def means(self, values: Array, rows: Positions, weights: Rows) -> Array:
        """Row i is the mean of ``values[rows[i]]`` by ``weights[i]``: float32 (n, width).

        `rows` and `weights` are (n, count), and no weight is negative. A NaN carries no weight,
        and a mean of nothing is NaN.
        """

    def levels(
        self,
        transform: Transform,
        readings: Positions,
        missing: Mask | None,
        cells: Positions,
        weights: Rows,
    ) -> Array:
        """Logarithms of mean amplitudes, floored: float32 (n, n_channels * n_freqs).

        `readings` (n_cells, each) are positions as `Transform.at` takes them, and `missing` is
        (n_cells, each, n_channels). Row i is as in `means`, of every reading in ``cells[i]``.
        """

    def whiten(self, levels: Array, whitener: Whitener) -> Array:
        """``whitener(levels)``: float32 (n, n_components + 1)."""

    def medians(self, values: Array, rows: Positions) -> Array:
        """Row i is each column's median of ``values[rows[i]]``, an odd number of finite rows."""

    def divergence(self, frames: Array, references: Array) -> Array:
        """Every pair's KL divergence, in bits and never negative: float32 (n, n_references)."""

    def index(self, references: Array, metric: Metric, n_bands: int = 1, threads: int = 1) -> Index:
        """Prepare to search `references` (n_references, n_features).

        If the features are channels by `n_bands`, from slow to fast, a search may use that to save
        time. A wrong hint costs only time. The preparation may use `threads`.
        """

    def feature_index(self, features: Array, threads: int = 1) -> Index:
        """The "kl" `index` of the `frames` of `features`, which need never be held all at once."""
        return self.index(self.frames(features), "kl", 1, threads)

    def graph(
        self,
        frames: Rows,
        k: int,
        metric: Metric,
        threads: int = 1,
        progress: OnProgress = None,
        quick: QuickGraph | None = None,
    ) -> tuple[NDArray[np.int32], Rows]:
        """Each frame's `k` nearest among the other frames, nearest first, on the host.

        With `quick`, they may come from shortlists, and are then in no order.
        """

    def affinities(self, distances: Array, perplexity: float) -> Array:
        """Gaussian weights of each frame's neighbours: float32 (n, k), each row summing to 1.

        Where more neighbours tie for nearest than the perplexity allows, they share equally.
        """

    def forces(self, affinities: "csr_matrix", threads: int = 1, angle: float = 0.0) -> Forces:
        """Prepare t-SNE's gradient for the symmetric `affinities` p, (n, n).

        With Δ the offset from another point and w = 1 / (1 + |Δ|²), the function gives each
        point's Σ p w Δ, Σ w² Δ and Σ w, on the host. They do not depend on `threads`. In the last
        two, points that lie within `angle` radians as seen from this one may be taken as one.
        """

    def place(self, neighbors: Array, affinities: Array, layout: Layout) -> Array:
        """Re-embedding: places on the map, float32 (n, 2). Column 0 of `neighbors` is the nearest.

        `reference.descend` is part of this contract: the cost has many minima, and another
        descent would end in other ones.
        """

    def for_products(self, rows: int, length: int, dtype: DTypeLike, returned: int) -> "Backend":
        """This back end, or the CPU's if that would be quicker once copies are counted.

        The work is the products between `rows` rows of `length` values on the host, of which
        `returned` values come back.
        """

    def products(
        self, first: NDArray[np.floating], second: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        """The inner products of rows: (batch, m, k) and (batch, n, k) give (batch, m, n).

        The arguments are both float32 or both float64, and not always contiguous. The result is of
        that type, on the host. It is cheaper to pass one array twice than two equal ones.
        """

    def add_moduli(self, phasors: NDArray[np.floating], sums: NDArray[np.floating]) -> None:
        """Add |Σ zᵢ conj(zⱼ)| over trials to `sums` (batch, n_pairs), in `triu_indices`' order.

        `phasors` (batch, 2 n_channels, n_trials) has z's real parts above its imaginary ones.
        """

    def least_squares(self, lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
        """Each pair's least |earlyᵢ − sign · lateⱼ|², over `lagged` for lags 0, 1 and so on.

        A lag is negative where i and j change places, and the sign is 1 unless `mirror` allows -1.
        A tie goes to the smaller lag. At lag 0 the two arrays are one.
        """
