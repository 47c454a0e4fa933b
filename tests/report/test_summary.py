import dataclasses
import datetime
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import gpukit
from gpukit.dynamics import Memory
from gpukit.methods.statemap import summary as module
from gpukit.methods.statemap.summary import summarise
from gpukit.methods.statemap.summary_store import Summary, counted_lags
from tests.report.handmade import START, visits_by_hand, wandering, watershed_of, write_run


def test_counts_and_transitions_are_those_of_the_labels(reported):
    folder, labels, recording = reported
    s = Summary.load(folder)
    np.testing.assert_array_equal(s.frames_in, np.bincount(labels)[1:])
    visits = visits_by_hand(labels, recording)
    np.testing.assert_array_equal(s.visits_to, np.bincount(visits[:, 0].astype(int))[1:])
    segments = [labels[:4000], labels[4000:]]
    np.testing.assert_array_equal(s.frames.matrix(100), gpukit.transition_matrix(segments, 100))
    collapsed = gpukit.transition_matrix(segments, self_transitions=False)
    np.testing.assert_array_equal(s.next_region, collapsed)
    assert s.frames.lags.max() < 4000
    assert (s.n_segments, s.span) == (2, [0, pytest.approx(120)])


def test_profiles_find_the_planted_channel_and_band(reported):
    folder, _, recording = reported
    s = Summary.load(folder)
    planted = [recording.channels[n % 4] for n in range(6)]
    assert [channel for channel, _ in s.dominant] == planted
    assert [(channel, hz) for channel, hz, _ in s.raised] == [(name, 30) for name in planted]


def test_typical_visits_are_real_ones_with_their_own_signal(reported):
    folder, labels, recording = reported
    s = Summary.load(folder)
    visits = visits_by_hand(labels, recording)
    for (region, _, length), time in zip(s.typical, s.typical_time, strict=True):
        assert np.isclose(visits, [region, time, length / 100]).all(axis=1).any()
        assert s.clock_at(time) == START + datetime.timedelta(seconds=time)
    times, signal = recording.times(np.arange(6000)), recording.read()
    assert len(s.excerpts) == 18
    for n, (start, step), points in zip(s.excerpt_of, s.excerpt_axis, s.excerpts, strict=True):
        first = np.searchsorted(times, start - 1e-6)
        rows = s.traced[s.typical[n, 0] - 1]
        np.testing.assert_array_equal(points, signal[rows, first : first + 200])
        assert times[first + 199] == pytest.approx(start + 199 * step)
        assert start <= s.typical_time[n] + s.typical[n, 2] / 200 <= start + 2


def test_xarray_opens_the_summary(reported):
    opened = xr.open_zarr(reported[0].url("result.zarr/summary"), consolidated=False)
    assert opened["profiles"].dims == ("region", "channel", "freq")
    assert int(opened["frames_in"].sum()) == 5800


def test_the_summary_does_not_depend_on_the_slabs(reported, monkeypatch):
    folder, _, recording = reported
    monkeypatch.setattr(module, "_TRACK_FRAMES", 550)
    monkeypatch.setattr(Summary, "save", lambda *_: None)
    whole, told = summarise(folder, recording), []
    monkeypatch.setattr(module, "_SLAB_VALUES", 1)
    cut = summarise(folder, recording, threads=3, progress=told.append)
    assert (sum(told), len(told), cut.stride) == (6000, 18, 11)
    for item in dataclasses.fields(Summary):
        pair = getattr(whole, item.name), getattr(cut, item.name)
        np.testing.assert_equal(*(map(vars, pair) if item.type is Memory else pair))


def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch):
    """The caps are lowered, so that both runs are beyond them."""
    monkeypatch.setattr(module, "_TRACK_FRAMES", 1000)
    monkeypatch.setattr(module, "_SLAB_VALUES", 20_000)
    monkeypatch.setattr("gpukit.dynamics.markov._DECADES", 3)
    peaks = []
    for n in (300_000, 100_000, 3_000_000):  # The first loads the compiled loops.
        folder = write_run(tmp_path / str(n), wandering(n, 4), watershed_of(4), chunk=20_000)
        tracemalloc.start()
        summarise(folder, None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One byte a frame would add 2.9 MB. The reads that zarr has in flight vary by about 1 MB.
    assert peaks[2] < peaks[1] + 2_000_000


def test_many_regions_get_fewer_lags():
    assert [len(counted_lags(n)) for n in (60, 367, 368, 774, 775, 3000)] == [31, 31, 7, 7, 6, 1]
    assert counted_lags(1000).tolist() == [1, 10, 100, 1000]


def test_a_lost_chunk_is_an_error_and_never_zeros(tmp_path):
    folder = write_run(tmp_path, wandering(2000, 3), watershed_of(3))
    with pytest.raises(gpukit.InputError, match="no finished run"):
        Summary.load(folder)
    summarise(folder, None)
    folder.remove("result.zarr/summary/frames_in/c/0")
    with pytest.raises(gpukit.InputError, match="damaged"):
        Summary.load(folder)
    folder.remove("result.zarr/region/c/1")
    with pytest.raises(gpukit.InputError, match="damaged"):
        summarise(folder, None)
