import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.metrics import adjusted_mutual_info_score as ami
from threadpoolctl import threadpool_limits

from gpukit.errors import InputError
from gpukit.states import (
    Coarse,
    StateFilter,
    StateModel,
    TableScale,
    bouts,
    decode,
    decoding,
    departures,
    fit_states,
)
from gpukit.states.model import DIMENSIONS
from gpukit.states.tables import cell_means
from tests.states.planted import CELL_S, cells, coarse_of, planted


@pytest.fixture(scope="module")
def model():
    return fit_states(coarse_of(planted(4)[0]))


@pytest.mark.parametrize("count", [1, 2, 7])
def test_planted_states_are_counted_and_found(count):
    levels, truth = planted(count)
    found = fit_states(coarse_of(levels))
    state, probability = decode(found, coarse_of(levels))
    assert found.n_states == found.evidence.supported == count
    assert ami(truth, state) > 0.9
    assert probability.mean() > 0.95


@pytest.mark.parametrize("memory", [0.5, 0.8])
def test_correlated_gaussian_noise_is_one_state(memory):
    noise = np.random.default_rng(0).normal(0, 0.3, (2400, 8, 6))
    assert fit_states(coarse_of(lfilter([1], [1, -memory], noise, axis=0))).n_states == 1


def test_slower_states_get_a_longer_step(model):
    slow = fit_states(coarse_of(planted(4, seconds=9000, dwell_s=300)[0]))
    assert slow.n_states == 4
    assert slow.timescale_s >= 4 * model.timescale_s


@pytest.mark.parametrize("count", [1, 2, 9])
def test_count_and_time_scale_can_be_set(count):
    found = fit_states(coarse_of(planted(4)[0]), count, 2.0)
    assert (found.n_states, found.timescale_s, found.evidence.supported) == (count, 2.0, 4)


def test_a_reserved_label_gets_a_state_and_a_withheld_one_none():
    levels, _ = planted(3)
    levels[cells(400, 408), :3] += 0.8
    found = fit_states(coarse_of(levels), reserved=[[(400, 408)]])
    own = decode(found, coarse_of(levels))[0] == 4
    assert found.reserved.tolist() == [-1, -1, -1, 0]
    assert own[cells(400, 408)].mean() > 0.8 and own.sum() < 20

    levels[cells(600, 700), 3:6] += 2
    assert fit_states(coarse_of(levels), withheld=[(400, 408), (600, 700)]).n_states == 3


def test_a_stored_model_names_another_day_with_longer_cells_and_a_dead_contact(model, tmp_path):
    np.savez(tmp_path / "model.npz", **model.arrays())
    stored = StateModel.from_arrays(dict(np.load(tmp_path / "model.npz")))
    assert all(stored.arrays()[name].ndim == len(dims) for name, dims in DIMENSIONS.items())
    levels, truth = planted(4)
    state = decode(model, coarse_of(levels))[0]
    name = np.array([0, *(np.bincount(truth[state == k]).argmax() for k in range(1, 5))])

    levels, truth = planted(4, dwell_s=30, seed=1)
    levels[:, 5] = np.nan
    longer = Coarse(levels.reshape(-1, 4, 12, 6).mean(axis=1), 2 * np.arange(450) + 1.0, 2.0)
    for day in coarse_of(levels), longer:
        state = decode(stored, day)[0][day.nearest(coarse_of(levels).time)]
        assert (name[state] == truth).mean() > 0.97


def test_threads_and_cuts_change_nothing(model, monkeypatch):
    coarse = coarse_of(planted(4)[0])
    with threadpool_limits(2):
        again = fit_states(coarse)
    np.testing.assert_equal(again.arrays(), model.arrays())
    whole = decode(model, coarse)
    monkeypatch.setattr(decoding, "PIECE", 250)
    parts = [decode(model, coarse, *span) for span in ((0, 1), (1, 777), (777, 1800))]
    np.testing.assert_array_equal(np.hstack(parts), decode(model, coarse))
    # Small pieces differ from one piece by the rounding of single precision alone.
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-4)


def test_decoding_takes_no_more_memory_for_a_longer_recording(model):
    peaks = []
    for n in (50_000, 400_000):
        coarse = coarse_of(np.broadcast_to(model.spectra[0], (n, 12, 6)))
        tracemalloc.start()
        decode(model, coarse)
        peaks.append(tracemalloc.get_traced_memory()[1] - 6 * n)
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_invalid_cells_get_state_zero(model):
    levels, _ = planted(4)
    levels[100:130] = levels[500, :7] = np.nan
    state, probability = decode(model, coarse_of(levels))
    assert np.flatnonzero(state == 0).tolist() == [*range(100, 130), 500]
    np.testing.assert_array_equal(np.isnan(probability), state == 0)


def test_the_filter_is_causal_and_close_to_hindsight(model):
    levels, _ = planted(4, seconds=300, seed=2)
    levels[50:70] = np.nan
    coarse, live = coarse_of(levels), StateFilter(model, CELL_S)
    whole = StateFilter(model, CELL_S).push(levels, coarse.time)
    parts = [live.push(levels[a:b], coarse.time[a:b]) for a, b in ((0, 7), (7, 7), (7, 600))]
    np.testing.assert_array_equal(np.hstack(parts), whole)
    hindsight = decode(model, coarse)[0]
    assert (whole[0][1:] == hindsight[:-1]).mean() > 0.93


def test_bouts_end_at_gaps_however_they_are_cut():
    state, time = np.array([1, 1, 1, 1, 2, 0, 2, 2]), np.array([0, 1, 2, 9, 10, 11, 12, 13.0])
    for cut in range(9):
        pieces = zip(np.split(state, [cut]), np.split(time, [cut]), strict=True)
        assert bouts(pieces, 1.0).tolist() == [(1, 0, 3), (1, 9, 1), (2, 10, 1), (2, 12, 2)]


def test_a_departure_names_its_channel_and_bands(model):
    levels, _ = planted(4, dwell_s=1e4, seed=3)
    levels[cells(100, 120), 7, 2:4] += np.log(3)
    (found,) = departures(model, coarse_of(levels), 100, 20)
    assert (found.channel, found.first_band, found.last_band) == (7, 2, 3)
    assert found.factor == pytest.approx(3, rel=0.1)


def test_a_table_of_mixed_units_gives_its_states():
    levels, truth = planted(3)
    table = levels.reshape(len(levels), -1).astype(float)
    table[:, :30], table[:, 30:] = 1e-9 * np.exp(3 * table[:, :30]), 1e6 * (table[:, 30:] - 2)
    table[:, 0], table[:, 1], table[5, 2] = 7, np.nan, np.inf
    limits = np.arange(0, len(table), 2)[:, None] + [0, 2]
    levels = cell_means(table.__getitem__, limits, 10, TableScale.fit(table))
    coarse = Coarse(levels[..., None], limits[:, 0] / 10 + 0.05, 0.2)
    state = decode(fit_states(coarse, timescale_s=0.2), coarse)[0]
    assert ami(truth, state[coarse.nearest(np.arange(len(table)) / 10)]) > 0.85


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (40, 1, 1), (500, 3, 4)])
@pytest.mark.parametrize("spread", [0, 1])
def test_tiny_and_constant_recordings_have_one_state(shape, spread):
    coarse = coarse_of(np.random.default_rng(0).normal(0, spread, shape))
    assert (decode(fit_states(coarse), coarse)[0] == 1).all()


def test_bad_requests_are_refused(model):
    coarse = coarse_of(planted(2, seconds=20)[0])
    for options, message in (
        ({"n_states": 0}, "number of states"),
        ({"n_states": 50}, "fewer states"),
        ({"timescale_s": -1}, "time scale"),
        ({"reserved": [[(500, 600)]]}, "no valid stretch"),
        ({"withheld": [(0, 20)]}, "No valid stretch"),
    ):
        with pytest.raises(InputError, match=message):
            fit_states(coarse, **options)
    with pytest.raises(InputError, match="channels and bands"):
        decode(model, coarse_of(np.zeros((5, 3, 6))))
