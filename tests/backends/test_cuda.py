"""What only the cuda back end does, in emulation: tiles, memory and devices."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from gpukit.backends import Bank, accelerator, choice
from gpukit.backends.check import compare, examine
from gpukit.backends.cuda import backend as cuda_module
from gpukit.backends.cuda import card, search, wavelets
from gpukit.backends.reference import distances
from gpukit.embedding import Placer
from gpukit.methods.statemap.robust import RobustSource
from gpukit.methods.statemap.settings import Settings
from gpukit.methods.statemap.sources import RecordingSource, on_device
from gpukit.methods.statemap.states.cells import meter_of
from tests.backends import problems
from tests.backends.problems import REFERENCE, assert_exact_search, assert_nearest
from tests.emulator.strict_cupy import CUBLASError, CUDARuntimeError, CuFFTError

BANK = Bank(100.0, (4.0, 9.0, 20.0, 35.0, 50.0))


@pytest.fixture
def cuda(hardware):
    return choice.start("cuda", "cuda:0")


def launches(hardware, name):
    return sum(kernel == name for kernel, _ in hardware.launches)


@pytest.mark.parametrize("hardware", [{}, {"sanitiser": "address"}], indirect=True)
@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_tiles_leave_no_trace_in_a_search(cuda, hardware, metric):
    queries, references = problems.frames(3, 13), problems.frames(2 * 104 + 1, 13, 1)
    whole = problems.search(cuda, queries, references, 101, metric)
    cuda.scratch = 700
    tiled = problems.search(cuda, queries, references, 101, metric)
    assert launches(hardware, "keep_nearest") == 1 + 3 * 3
    assert_array_equal(tiled, whole)
    assert_nearest(tiled, distances(queries, references, metric), 101)


@pytest.mark.parametrize("hardware", [{"sanitiser": "address"}], indirect=True)
def test_tiles_leave_no_trace_elsewhere(cuda, hardware, monkeypatch):
    monkeypatch.setattr(card, "_PINNED_BYTES", 500)
    cuda.scratch = 3000
    samples, positions = problems.signal(3, 101), np.arange(0, 101, 3)
    missing = np.random.default_rng(0).random((len(positions), 3)) < 0.2
    found = cuda.to_host(cuda.transform(samples, BANK, 0, 101).at(positions, missing))
    assert (launches(hardware, "cut_window"), launches(hardware, "take_amplitudes")) == (3, 4)
    expected = REFERENCE.transform(samples, BANK, 0, 101).at(positions, missing)
    assert_allclose(found, expected, atol=1e-3)

    cuda.scratch = 64
    queries, references = problems.frames(3, 5), problems.frames(523, 5, 1)
    found = cuda.to_host(cuda.divergence(queries, references))
    assert_allclose(found, REFERENCE.divergence(queries, references), atol=1e-5)
    assert_exact_search(cuda, queries, references, 520)
    assert launches(hardware, "finish_distances") == 2 + 3


def test_running_out_of_memory_halves_the_tile(cuda, hardware, monkeypatch):
    monkeypatch.setattr(accelerator, "_LEAST_SCRATCH", 2**10)
    queries, references = problems.frames(40, 64), problems.frames(300, 64, 1)
    index, frames = cuda.index(cuda.asarray(references), "kl"), cuda.asarray(queries)
    samples, positions = problems.signal(6, 101), np.arange(20)
    transform = cuda.transform(samples, BANK, 0, 101)
    cuda.octaves(BANK, 1536)
    cuda.make_room()

    hardware.memory = hardware.used[0] + 20_000
    found = tuple(map(cuda.to_host, index.search(frames, 5)))
    assert launches(hardware, "keep_nearest") > 1
    assert_nearest(found, distances(queries, references, "kl"), 5)

    hardware.memory = hardware.used[0] + 100_000
    expected = REFERENCE.transform(samples, BANK, 0, 101).at(positions)
    assert_allclose(cuda.to_host(transform.at(positions)), expected, atol=1e-3)

    cuda.make_room()
    hardware.memory = hardware.used[0] + 1700
    with pytest.raises(MemoryError):
        index.search(frames, 5)


def test_running_out_of_memory_halves_the_batch(cuda, hardware, monkeypatch):
    monkeypatch.setattr(accelerator, "_LEAST_SCRATCH", 2**12)
    frames, asked = problems.frames(40, 256), []
    placer = Placer(problems.frames(30, 256, 1), problems.islands(30), 5, cuda)

    def frames_at(rows):
        asked.append(len(rows))
        return cuda.asarray(frames[rows])

    whole = placer.place(frames_at, 40, None)
    hardware.memory = hardware.used[0] + 30_000
    assert_array_equal(placer.place(frames_at, 40, None).places, whole.places)
    assert asked[:3] == [40, 40, 20]


@pytest.mark.parametrize("hardware", [{"memory": 5 * 2**30}], indirect=True)
def test_the_thesis_shape_fits_a_card_of_six_gigabytes(cuda):
    """Every thread at its peak at once. The driver and the libraries take the sixth."""
    index, length = 36_000 * 2600 * 8, wavelets.fft_length(42_000)
    bank = wavelets.octaves(Bank(500.0, tuple(np.geomspace(1, 250, 25))), length)
    nodes = sum(104 * len(one.bands) * 8 * 30_000 / 2**one.number for one in bank)
    each = 104 * length * 4 * 2 + nodes + cuda.batch_frames * (2600 * 6 + 3 * 200 * 4)
    assert nodes < cuda.scratch
    assert cuda.gate.most >= 2
    assert index + cuda.scratch + 1.5 * cuda.card.plan_bytes + cuda.gate.most * each < 5 * 2**30


def test_only_samples_go_to_the_device_and_only_places_come_back(cuda, hardware):
    samples = problems.signal(2, 90)
    placer = Placer(problems.frames(30, 10), problems.islands(30), 5, cuda)

    def place():
        transform = cuda.transform(samples, BANK, 0, 90)
        placer.place(lambda rows: cuda.wavelet_frames(transform, rows), 90, None)

    place()
    hardware.bytes_to_device = hardware.bytes_to_host = 0
    place()
    # With the frames' positions, and the table of the bands' nodes.
    assert hardware.bytes_to_device == samples.nbytes + 90 * 4 + 5 * 3 * 8
    assert hardware.bytes_to_host == 90 * 3 * 4  # With their novelty.


@pytest.mark.parametrize("kind", [RecordingSource, RobustSource])
def test_of_a_span_only_places_and_coarse_amplitudes_come_back(cuda, hardware, kind):
    signal = problems.signal(5, 400)
    signal[1, 100:200] = np.nan
    settings = Settings(metric="euclidean", rate=10, freqs=(4, 40, 3), line_freq=0)
    source = kind(gpukit.read(signal, sfreq=100), settings)
    source.rehearse([(0, 40)], cuda)
    placer = Placer(
        problems.frames(30, source.frame_width()), problems.islands(30), 5, cuda, "euclidean"
    )
    meter, fill = meter_of(source, None), problems.frames(1, 15)[0]

    def place(span):
        meter.measure(0, 40, span, cuda)
        placer.place(lambda rows: span.frames(rows, cuda, fill), 40, None)
        return hardware.used[0]

    hardware.bytes_to_host, span = 0, source.span(0, 40)
    held = on_device(span, cuda, partial(place, span))
    # Places and novelty, and 20 cells of 15 features.
    assert hardware.bytes_to_host == 4 * (40 * 3 + 20 * 15)
    released = hardware.used[0]
    del span
    assert hardware.used[0] == released < held


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_a_second_card_works_from_any_thread(hardware):
    second = choice.start("cuda", "cuda:1")
    with ThreadPoolExecutor(1) as pool:
        assert all(finding.passed for finding in pool.submit(compare, second).result())
    assert {device for _, device in hardware.launches} == {1}
    assert hardware.opened == {1}


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_a_second_card_leaves_the_callers_own_current(hardware):
    hardware.use(0)
    assert all(finding.passed for finding in compare(choice.start("cuda", "cuda:1")))
    assert hardware.current == 0


def test_a_span_is_inverted_once_and_a_search_rounds_its_frames_as_they_are_made(cuda, hardware):
    transform = cuda.transform(problems.signal(26, 90), BANK, 0, 90)
    index = cuda.index(cuda.asarray(problems.frames(30, 130)), "kl")
    transform.at(np.array([3, 70]))
    hardware.launches.clear()
    index.search(cuda.wavelet_frames(transform, np.arange(9)), 5, 0)
    names = [name for name, _ in hardware.launches]
    assert names == ["round_references", "take_frames", "select_nearest"]


def test_segments_of_any_length_share_a_few_fft_lengths():
    lengths = np.array([wavelets.fft_length(n) for n in range(12_001, 42_001)])
    assert set(lengths) == {12_288, 16_384, 24_576, 32_768, 49_152}
    assert (lengths >= np.arange(12_001, 42_001)).all()


def assert_nearly_nearest(cuda, queries, references, k, metric="kl"):
    index = cuda.index(cuda.asarray(references), metric)
    chosen, values = map(cuda.to_host, index.search(cuda.asarray(queries), k, 0))
    pairs = distances(queries, references, metric)
    true = np.take_along_axis(pairs, chosen.astype(np.intp), axis=1)
    assert (np.diff(np.sort(chosen), axis=1) > 0).all()
    assert_allclose(values[:, 0], true[:, 0], rtol=2e-5, atol=2e-7 * pairs.max())
    power = 1 if metric == "kl" else 2
    for found in (values, true):
        nearest = np.sort(pairs, axis=1)[:, :k]
        assert_allclose(found**power, nearest**power, atol=3e-4 * pairs.max() ** power)


@pytest.mark.parametrize("hardware", [{"sanitiser": "thread"}], indirect=True)
@pytest.mark.parametrize("rank", [0, 1, 256])
def test_the_default_search_recovers_from_any_limit(cuda, monkeypatch, rank):
    """With a rank of 1 too few columns pass, and with 0 more than the list holds."""
    monkeypatch.setattr(search, "sampled_rank", lambda k, n: rank)
    assert_nearly_nearest(cuda, problems.frames(1, 128), problems.frames(2200, 128, 1), 50)


def test_the_sampled_limit_seldom_lets_too_few_pass():
    from scipy.stats import hypergeom

    for n, k in [(36_000, 200), (5000, 200), (300_000, 200), (36_000, 512), (36_000, 3)]:
        rank = search.sampled_rank(k, n)
        assert rank == k or hypergeom(n, k, 4096).sf(rank - 1) < 1e-4
        assert rank * n / 4096 < 2048


@pytest.mark.parametrize("distinct", [1, 3])
def test_the_default_search_among_ties(cuda, distinct):
    references = np.tile(problems.frames(distinct, 128), (4200 // distinct, 1))
    assert_nearly_nearest(cuda, problems.frames(2, 128, 1), references, 20)


@pytest.mark.parametrize(("offset", "spread"), [(1e4, 1.0), (0.0, 1e7), (0.0, 1e-7)])
def test_the_default_search_at_any_scale(cuda, offset, spread):
    table = (offset + spread * np.random.default_rng(5).normal(size=(303, 131))).astype(np.float32)
    assert_nearly_nearest(cuda, table[:3], table[3:], 10, "euclidean")


def test_the_default_search_keeps_the_terms_of_references_far_from_the_centre(cuda):
    """For a frame at the centre the product is nothing, and a distance is the term alone."""
    half = np.random.default_rng(0).normal(size=(150, 131)).astype(np.float32)
    references, centre = np.concatenate([half, -half]), np.zeros((1, 131), np.float32)
    found = cuda.to_host(cuda.index(cuda.asarray(references), "euclidean").search(centre, 99, 0)[1])
    assert_allclose(found[0], np.sort(np.linalg.norm(references, axis=1))[:99], rtol=2e-6)


def test_the_audit_falls_back_on_the_exact_search_where_rounding_fails(cuda):
    """The five states are so tight that float16 cannot order the frames of one."""
    training, frames = (problems.frames(n, 128, n, noise=0.001) for n in (1500, 70))
    placer = Placer(training, problems.islands(1500), 5, cuda)
    placed = placer.place(lambda rows: frames[rows], 70, np.random.default_rng(0))
    assert placed.audit.tightened == 1
    assert_array_equal(placed.places, placer.place(lambda r: frames[r], 70, None, True).places)


def test_an_exact_search_is_cut_into_launches_that_a_watchdog_allows(cuda, hardware, monkeypatch):
    monkeypatch.setattr(search, "_MOST_BYTES_A_LAUNCH", 2 * 64 * 8 * 4)
    assert_exact_search(cuda, problems.frames(6, 8), problems.frames(64, 8, 1), 3)
    assert launches(hardware, "keep_nearest") == 3


@pytest.mark.parametrize(
    "error", [CuFFTError(2), CuFFTError(5), CUBLASError(3), CUDARuntimeError(2)]
)
def test_each_librarys_word_for_a_full_card_is_tried_again(cuda, monkeypatch, error):
    fft, errors = card.Card.fft, [error]

    def full_once(self, *arrays):
        if errors:
            raise errors.pop()
        fft(self, *arrays)

    monkeypatch.setattr(card.Card, "fft", full_once)
    assert examine(cuda, "wavelets", {"channels": 1, "samples": 9, "bands": 2}).passed
    errors.append(CuFFTError(6))
    with pytest.raises(CuFFTError):
        cuda.transform(problems.signal(1, 9), BANK, 0, 9)


def test_copies_go_on_without_pinned_memory(cuda, monkeypatch):
    def refuse(size):
        raise CUDARuntimeError(2)

    monkeypatch.setattr(cuda.card.cupy.cuda, "alloc_pinned_memory", refuse)
    assert examine(cuda, "copies", {"rows": 5, "columns": 3}).passed


def test_products_are_tiled_and_pin_little(cuda, hardware, monkeypatch):
    pinned, cuda.scratch = [], 40_000
    monkeypatch.setattr(card, "_PINNED_BYTES", 4000)
    monkeypatch.setattr(
        cuda.card.cupy.cuda, "alloc_pinned_memory", lambda n: pinned.append(n) or bytearray(n)
    )
    rows = np.random.default_rng(0).normal(size=(2, 301, 11))
    assert_allclose(cuda.products(rows, rows), rows @ rows.transpose(0, 2, 1), atol=1e-12)
    assert max(pinned) <= 4000
    assert hardware.peak[0] < 2 * cuda.scratch


def test_products_go_where_the_roofline_says(cuda, monkeypatch):
    """The pretended card is a GeForce: quick in float32, and a 64th of that in float64."""
    phases, curves = (208, 100, np.float32, 5356), (104, 250, np.float64, 10_712)
    for n_cores, expected in [(2, ["cuda", "cuda"]), (4, ["cuda", "cpu"]), (16, ["cpu", "cpu"])]:
        monkeypatch.setattr(accelerator, "cores", lambda n=n_cores: n)
        assert [cuda.for_products(*work).name for work in (phases, curves)] == expected


def test_only_large_maps_take_their_gradient_on_the_card(cuda, hardware, monkeypatch):
    from scipy.sparse import identity

    monkeypatch.setattr(cuda_module, "cores", lambda: 1)
    for n in (999, 1001):
        cuda.forces(identity(n, format="csr"))(problems.islands(n))
        assert launches(hardware, "sum_forces") == (n > 1000)


def test_where_a_full_card_would_page_the_pool_has_a_limit(hardware, monkeypatch):
    monkeypatch.setattr(cuda_module, "spills_into_host_memory", lambda: True)
    choice.start("cuda", "cuda:0")
    assert 0.8 * hardware.memory < hardware.limits[0] < hardware.memory


def test_strided_device_arrays_are_read_rightly(cuda):
    table = problems.frames(24, 14)
    device, view = cuda.asarray(table), np.s_[::-2, ::2]
    assert_allclose(cuda.to_host(cuda.frames(device[view])), REFERENCE.frames(table[view]), 1e-5)
    found = cuda.to_host(cuda.affinities(device[view], 3))
    assert_allclose(found, REFERENCE.affinities(table[view], 3), atol=1e-4)
    found = cuda.index(device[1::2], "kl").search(device[::2], 3)
    assert_nearest(tuple(map(cuda.to_host, found)), distances(table[::2], table[1::2], "kl"), 3)


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_array_functions_keep_cupy_arrays_on_their_card(hardware):
    cupy = sys.modules["cupy"]
    gpukit.backends.get_backend("cuda", 1)
    a, b, signal = problems.frames(4, 9), problems.frames(12, 9, 1), problems.signal(2, 80)
    with cupy.cuda.Device(1):
        on_a, on_b, on_signal = cupy.asarray(a, "f8"), cupy.asarray(b.T).T, cupy.asarray(signal)
    hardware.bytes_to_host = 0
    results = [
        gpukit.kl_divergence(on_a, on_b),
        *gpukit.kl_neighbors(on_a, on_b, 3),
        gpukit.morlet_amplitudes(on_signal, 100, [5, 20]),
    ]
    assert hardware.bytes_to_host == 5 * 2 * 4  # Each argument's least and greatest value.
    results.append(gpukit.kl_divergence(on_a, b, backend="cpu"))
    assert all(isinstance(one, cupy.ndarray) and one.device.id == 1 for one in results)
    matrix, indices, values, amplitudes, by_cpu = (one.get() for one in results)
    assert_allclose([matrix, by_cpu], [REFERENCE.divergence(a, b)] * 2, atol=1e-5)
    assert_nearest((indices, values), REFERENCE.divergence(a, b), 3)
    expected = REFERENCE.transform(signal, Bank(100, (5, 20)), 0, 80).at(np.arange(80))
    assert_allclose(amplitudes, expected, atol=1e-3)

    assert_allclose(gpukit.kl_divergence(a, on_b, backend="cuda"), matrix, atol=1e-6)
    hardware.launches.clear()
    assert_allclose(gpukit.kl_divergence(a, on_b), matrix, atol=1e-5)
    assert not hardware.launches
    for bad, cause in [(-a, "below 0"), (a * np.nan, "NaN"), (a * 1j, "complex")]:
        with pytest.raises(gpukit.InputError, match=cause):
            gpukit.kl_divergence(cupy.asarray(bad), b, backend="cuda")
