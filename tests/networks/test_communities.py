from datetime import UTC, datetime

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import gpukit
from gpukit.networks import communities, spike_communities
from gpukit.networks.communities import likeness, modular_groups
from gpukit.networks.states import nmi


def planted(groups, members, seed=0):
    rng, trains = np.random.default_rng(seed), []
    for shared in rng.uniform(0, 60, (groups, 300)):
        for _ in range(members):
            kept = shared[rng.random(300) < 0.8]
            trains.append(np.r_[kept + rng.normal(0, 0.005, len(kept)), rng.uniform(0, 60, 60)])
    return trains


def test_two_cliques():
    cliques = np.kron(np.eye(2), 1 - np.eye(4))
    found = modular_groups(cliques)
    assert found.q == pytest.approx(12)
    expected = nx.community.modularity(nx.from_numpy_array(cliques), [range(4), range(4, 8)])
    assert found.modularity == pytest.approx(expected) == 0.5
    assert modular_groups(np.ones((5, 5))).q == 0


def test_likeness_is_one_less_the_hamming_distance():
    trains = [np.sort(t[(t > 0) & (t < 60)]) for t in planted(2, 2)] + [np.empty(0)]
    bins = [np.histogram(train, 600, (0, 60))[0] > 0 for train in trains]
    expected = 1 - squareform(pdist(bins, "hamming"))
    np.testing.assert_allclose(likeness(trains, (0, 60), 0.1), expected)


def test_planted_groups_are_found():
    found = spike_communities(planted(3, 10), 0.1, span=(0, 60))
    assert nmi(found.labels, np.repeat([0, 1, 2], 10)) == 1
    assert found.delta_q > 25
    np.testing.assert_allclose(found.rates, 5, atol=0.2)


def test_trains_that_differ_only_in_rate_are_one_group():
    rng = np.random.default_rng(0)
    trains = [np.sort(rng.uniform(0, 60, rng.poisson(60 * hz))) for hz in [4.2] * 15 + [16.7] * 15]
    assert nmi(modular_groups(likeness(trains, (0, 60), 0.093)).labels, np.arange(30) // 15) == 1
    found = spike_communities(trains, 0.093, span=(0, 60))
    assert found.q == pytest.approx(39, abs=3)
    assert -3 < found.delta_q <= 0
    assert set(found.labels) == {1}


def test_the_units_of_an_nwb_file(tmp_path, monkeypatch):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("units", "id", datetime(2020, 1, 1, tzinfo=UTC))
    for number, train in enumerate([*planted(2, 8), np.empty(0)]):
        file.add_unit(id=10 + number, spike_times=np.sort(train))
    with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as io:
        io.write(file)
    # Two widths and two surrogates, in place of twelve and twenty.
    monkeypatch.setattr("gpukit.methods.network.spikes.WIDTHS", (0.002, 0.05))
    monkeypatch.setitem(communities.spike_communities.__kwdefaults__, "surrogates", 2)
    result = gpukit.network(tmp_path / "units.nwb", tmp_path / "out", spikes=True, progress=False)
    assert result["unit"].tolist() == list(range(10, 26))
    assert result["community"].tolist() == [1] * 8 + [2] * 8
    assert result.info["communities"]["width"] == 0.05
    assert "Silent units are left out: 26" in (tmp_path / "out" / "report.html").read_text()
