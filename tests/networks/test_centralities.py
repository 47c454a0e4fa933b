import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpukit import InputError
from gpukit.networks import centrality, centrality_entropy, cluster_pagerank, pagerank

STAR = np.array([[0, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
GRAPHS = np.random.default_rng(0).random((3, 9, 9)) * (1 - np.eye(9))


def by_networkx(function, weights, **options):
    found = function(nx.from_numpy_array(weights, create_using=nx.DiGraph), **options)
    return [found[node] for node in range(len(weights))]


def test_pagerank_is_that_of_networkx():
    sparse = GRAPHS * (GRAPHS > 0.7)
    sparse[0, 3] = 0
    exact = {"tol": 1e-13, "max_iter": 1000}
    for at, graph in enumerate(sparse):
        assert_allclose(
            pagerank(sparse, "in")[at], by_networkx(nx.pagerank, graph, **exact), 0, 1e-9
        )
        assert_allclose(pagerank(sparse)[at], by_networkx(nx.pagerank, graph.T, **exact), 0, 1e-9)
        seeded = by_networkx(nx.pagerank, graph, personalization={1: 1, 4: 1}, **exact)
        assert_allclose(pagerank(graph, seeds=[1, 4]), seeded, 0, 1e-9)


def test_pagerank_of_a_star_a_cascade_and_a_ring():
    assert_allclose(pagerank(STAR), np.array([71, 20, 20, 20]) / 131, 0, 1e-12)
    cascade = pagerank(np.triu(np.ones((4, 4)), 1))
    assert_allclose(cascade, [0.451376, 0.243987, 0.171219, 0.133417], 0, 1e-6)
    ring = pagerank(np.roll(np.eye(4), 1, axis=1), seeds=[0])
    assert_allclose(ring, 0.15 * 0.85 ** np.arange(4) / (1 - 0.85**4), 0, 1e-12)


@pytest.mark.parametrize("k", [1, 10, 118])
def test_the_error_after_k_iterations_is_bounded(k):
    """On a ring, the iteration is as slow as it can be."""
    found = pagerank(np.roll(np.eye(50), 1, axis=1), start=np.eye(50)[0], iterations=k)
    assert 1.9 * 0.85**k < np.abs(found - 1 / 50).sum() <= 2 * 0.85**k
    assert k < 118 or np.abs(found - 1 / 50).sum() < 1e-8


def test_paths_on_a_line_of_five():
    line = np.eye(5, k=1) + np.eye(5, k=-1)
    # Each unordered pair is counted in both directions.
    assert_allclose(centrality(line, "betweenness") / 2, [0, 3, 4, 3, 0])
    assert_allclose(centrality(line, "closeness"), [2 / 5, 4 / 7, 2 / 3, 4 / 7, 2 / 5])


def test_direction_and_lengths():
    assert centrality(STAR, "degree").tolist() == [3, 0, 0, 0]
    assert centrality(STAR, "degree", "in").tolist() == [0, 1, 1, 1]
    assert_allclose(centrality(4 * STAR, "closeness"), [4, 0, 0, 0])
    assert_allclose(centrality(STAR, "katz"), [1 + 3 * 0.85, 1, 1, 1])


def test_eigenvector_and_katz_are_those_of_networkx():
    for at, graph in enumerate(GRAPHS):
        leading = by_networkx(nx.eigenvector_centrality_numpy, graph, weight="weight")
        assert_allclose(centrality(GRAPHS, "eigenvector", "in")[at], leading, 0, 1e-9)
        options = {"alpha": 0.85 / np.abs(np.linalg.eigvals(graph)).max(), "normalized": False}
        katz = by_networkx(nx.katz_centrality_numpy, graph, weight="weight", **options)
        assert_allclose(centrality(GRAPHS, "katz", "in")[at], katz, 0, 1e-9)


@pytest.mark.parametrize("measure", ["pagerank", "katz", "closeness"])
def test_a_graph_with_nan_gives_nan_and_spares_the_others(measure):
    graphs = GRAPHS.copy()
    graphs[1, 2, 3] = np.nan
    assert np.isnan(centrality(graphs, measure)).sum(axis=1).tolist() == [0, 9, 0]


def test_bad_graphs_are_refused():
    with pytest.raises(InputError, match="path from every node"):
        centrality(STAR, "eigenvector")
    with pytest.raises(InputError, match="negative"):
        pagerank(-STAR)
    with pytest.raises(InputError, match="seeds"):
        pagerank(STAR, seeds=[4])


def test_each_cluster_has_a_pagerank_of_its_own():
    weights = np.kron(np.eye(2), GRAPHS[0, :4, :4] + 1 - np.eye(4)) + 0.01 * (1 - np.eye(8))
    expected = np.tile(pagerank(weights[:4, :4]), 2)
    assert_allclose(cluster_pagerank(weights, list("aaaabbbb")), expected)
    assert_allclose(cluster_pagerank(weights), expected)


def test_the_two_entropies():
    ranks = np.stack([np.full(4, 0.25), pagerank(STAR)])
    assert_allclose(centrality_entropy(ranks), [0, 0.562335], 0, 1e-6)
    assert_allclose(centrality_entropy(ranks, "vector"), [1.386294, 1.192799], 0, 1e-6)
    assert centrality_entropy(ranks[0]) == 0
