import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import gpukit
from gpukit.dynamics import LagCounter, TypicalVisits, collapse, memory, moduli, normalise, visits
from gpukit.dynamics.markov import MarkovChain, MemoryCounter

CHAIN = np.array([[0.9, 0.1, 0, 0], [0.05, 0.8, 0.15, 0], [0, 0.1, 0.7, 0.2], [0.3, 0, 0, 0.7]])
seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)
sequence_lists = st.lists(st.lists(st.integers(0, 3), max_size=25), min_size=1, max_size=5)
cut_lists = st.lists(st.integers(0, 80), max_size=8)


def by_hand(sequences, lag, n_states=3):
    counts = np.zeros((n_states, n_states), int)
    for sequence in sequences:
        for a, b in zip(sequence, sequence[lag:], strict=False):
            if a and b:
                counts[a - 1, b - 1] += 1
    return counts


def stream(sequences, cuts):
    states = np.array([label for sequence in sequences for label in sequence], np.int16)
    segment = np.repeat(np.arange(len(sequences)), [len(sequence) for sequence in sequences])
    return list(zip(np.split(states, sorted(cuts)), np.split(segment, sorted(cuts)), strict=True))


def stream_memory(chunks, n_states, lags=None):
    counter = MemoryCounter(n_states, lags)
    for take in (counter.count, counter.simulate):
        for chunk in chunks():
            take(*chunk)
    return counter.result()


def drawn(n, seed=0, matrix=CHAIN):
    return MarkovChain(matrix, seed).like(np.ones(n, np.uint8), np.zeros(n, np.uint8))[0]


@seeded
@given(sequence_lists, cut_lists)
def test_counts_equal_brute_force_however_the_stream_is_cut(sequences, cuts):
    counter = LagCounter(3, [1, 2, 7, 30])
    for chunk in stream(sequences, cuts):
        counter.add(*chunk)
    np.testing.assert_array_equal(counter.counts, [by_hand(sequences, n) for n in counter.lags])


@seeded
@given(sequence_lists, cut_lists)
def test_collapsed_counts_equal_brute_force(sequences, cuts):
    pieces = [
        [label for label, _ in itertools.groupby(piece)]
        for sequence in sequences
        for valid, piece in itertools.groupby(sequence, bool)
        if valid
    ]
    counter = LagCounter(3, [1, 2, 4])
    for chunk in collapse(stream(sequences, cuts)):
        counter.add(*chunk)
    np.testing.assert_array_equal(counter.counts, [by_hand(pieces, n) for n in counter.lags])


@seeded
@given(sequence_lists, cut_lists)
def test_visits_equal_groupby(sequences, cuts):
    expected, first = [], 0
    for number, sequence in enumerate(sequences):
        for label, run in itertools.groupby(sequence):
            expected.append((label, number, first, len(list(run))))
            first += expected[-1][-1]
    assert [v for runs in visits(stream(sequences, cuts)) for v in runs.tolist()] == expected


def test_no_transition_joins_two_sequences():
    matrix = gpukit.transition_matrix([[1, 1, 2], [3, 3]])
    assert matrix.tolist() == [[0.5, 0.5, 0], [0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("self_transitions", [True, False])
def test_the_last_state_is_kept(self_transitions):
    matrix = gpukit.transition_matrix([1, 2, 3], self_transitions=self_transitions)
    assert matrix.tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]


def test_a_pair_may_span_invalid_frames_unless_runs_are_collapsed():
    assert gpukit.transition_matrix([1, 0, 2], lag=2)[0, 1] == 1
    assert not gpukit.transition_matrix([1, 0, 2], self_transitions=False).any()


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s.astype(np.uint8),
        lambda s: s.astype(float),
        lambda s: s.tolist(),
        lambda s: s[:, None],
        lambda s: np.stack([s, s]),
        lambda s: (s, [], s[None]),
        lambda s: np.array([s, s[:0]], object),
    ],
)
def test_labels_may_come_in_any_usual_form(form):
    labels = np.random.default_rng(0).integers(0, 256, 3000)
    expected = normalise(by_hand([labels], 3, 255))
    np.testing.assert_array_equal(gpukit.transition_matrix(form(labels), 3), expected)


@pytest.mark.parametrize("states", [[1, -1], [1.5, 2], [1, np.nan], ["a"], 3, np.ones((2, 2, 2))])
def test_bad_labels_are_refused(states):
    with pytest.raises(gpukit.InputError, match=r"[Ll]abel"):
        gpukit.transition_matrix(states)


@pytest.mark.parametrize("lag", [0, -1, 1.5, np.inf, [1, 2], "1"])
def test_bad_lags_are_refused(lag):
    with pytest.raises(gpukit.InputError, match="lag"):
        gpukit.transition_matrix([1, 2], lag)


def test_a_label_beyond_the_size_is_refused():
    with pytest.raises(gpukit.InputError, match="between 0 and 2"):
        gpukit.transition_matrix([1, 3], n_states=2)


def test_flies_give_the_reference_eigenvalues(real_data):
    path = real_data / "fly-transitions" / "transition_data.mat"
    flies = loadmat(path)["transition_states"]
    found = memory(flies, [1, 10, 100, 1000])
    np.testing.assert_allclose(found.data[:, 0], [0.9711, 0.8096, 0.5972, 0.4068], atol=5e-5)
    assert found.simulated[-1, 0] < 0.05
    collapsed = memory(flies, [1, 10, 100, 1000], self_transitions=False)
    np.testing.assert_allclose(collapsed.data[:, 0], [0.9711, 0.8095, 0.5971, 0.4071], atol=5e-5)


@pytest.mark.filterwarnings("ignore:Using eigenvalues with non-zero imaginary part")
def test_matrices_and_time_scales_equal_deeptime():
    from deeptime.markov.msm import MaximumLikelihoodMSM

    sequences = [drawn(1_100_000, 1), drawn(5000, 2)]
    found = memory(sequences, [1, 7])
    for lag, matrix, data in zip(found.lags, found.matrices, found.data, strict=True):
        estimator = MaximumLikelihoodMSM(reversible=False, lagtime=int(lag))
        model = estimator.fit_fetch([sequence.astype(np.int32) - 1 for sequence in sequences])
        np.testing.assert_allclose(matrix, model.transition_matrix, atol=1e-12)
        np.testing.assert_allclose(-lag / np.log(data[:3]), model.timescales(), rtol=1e-9)
        if lag == 1:
            assert found.t2 == pytest.approx(model.timescales()[0], rel=1e-9)


def test_a_markov_chain_follows_its_own_model():
    found = memory(drawn(200_000), [1, 3, 10])
    # Rows hold over 20,000 steps, so a probability's standard error is under 0.004.
    np.testing.assert_allclose(found.matrix(1), CHAIN, atol=0.012)
    assert not found.matrix(1)[CHAIN == 0].any()
    expected = moduli(np.linalg.matrix_power(found.matrix(1), 10))[1:]
    np.testing.assert_allclose(found.markov[-1], expected, rtol=1e-9)
    np.testing.assert_allclose(found.data[:, :3], found.markov[:, :3], atol=0.02)
    np.testing.assert_allclose(found.simulated[:, :3], found.markov[:, :3], atol=0.02)


def test_the_simulation_does_not_depend_on_chunks():
    sequences = [drawn(500).tolist(), [0, 0, *drawn(300, 1).tolist()]]
    whole, cut = (stream_memory(lambda c=c: stream(sequences, c), 4) for c in ([], [1, 90, 500]))
    np.testing.assert_array_equal(whole.simulated, cut.simulated)
    assert whole.lags.max() == 398


def test_the_simulation_survives_dead_ends_and_keeps_to_traps():
    assert set(drawn(99, matrix=np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]]))) == {1, 2}
    assert len(set(drawn(99, matrix=np.eye(3)))) == 1


@pytest.mark.parametrize(
    ("states", "n_lags", "t2"),
    [([], 0, np.nan), ([0, 0], 0, np.nan), ([2], 0, np.nan), ([1] * 10, 5, np.nan),
     ([[1, 1], [2, 2]], 1, np.inf), ([1, 0, 2], 1, np.nan), ([1, 2], 1, 0)],
)  # fmt: skip
def test_awkward_sequences(states, n_lags, t2):
    found = memory(states)
    assert found.data.shape == found.simulated.shape == found.markov.shape == (n_lags, 5)
    np.testing.assert_equal(found.t2, t2)
    assert found.matrix(100) is None


def test_large_matrices_keep_their_repeated_eigenvalues():
    rng = np.random.default_rng(0)
    counts = np.zeros((470, 470))
    for part in (slice(0, 420), slice(420, 450), slice(450, 469)):
        counts[part, part] = rng.random((part.stop - part.start,) * 2) ** 40
    expected = np.sort(np.abs(np.linalg.eigvals(normalise(counts))))[::-1][:6]
    np.testing.assert_allclose(moduli(normalise(counts)), expected, atol=1e-9)


def test_memory_use_does_not_grow_with_the_length():
    chunk = drawn(50_000), np.zeros(50_000, np.int32)

    def peak(n_chunks):
        tracemalloc.start()
        stream_memory(lambda: itertools.repeat(chunk, n_chunks), 4, [1, 1000])
        stream_memory(lambda: collapse(itertools.repeat(chunk, n_chunks)), 4, [1, 1000])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40) < 1.1 * peak(4)


@pytest.mark.parametrize("repeats", [4, 400])
def test_typical_visits_are_where_the_time_goes(repeats):
    """Most visits to state 1 last a frame, and most of its time is in those of 50."""
    states = np.tile([1, 2] * 10 + [1] * 50 + [0], repeats)
    found = []
    for n_chunks in (1, 13):
        typical = TypicalVisits(3)
        for runs in visits((part, part * 0) for part in np.array_split(states, n_chunks)):
            typical.add(runs)
        found.append(typical.of(1, 2, apart=100))
    np.testing.assert_array_equal(*found)
    assert found[0]["length"].tolist() == [50, 50]
    assert abs(np.diff(found[0]["first"])[0]) >= 100
    assert typical.n_visits.tolist() == [11 * repeats, 10 * repeats, 0]
    assert typical.n_frames.tolist() == [60 * repeats, 10 * repeats, 0]
    assert len(typical.of(3, 2)) == 0
