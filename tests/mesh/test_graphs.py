import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from polydg_mpi.mesh.graph_kernels import grow_clusters
from polydg_mpi.mesh.graphs import capped, partition


def graph(count, tails, heads):
    """Starts and neighbours."""
    tails, heads = tails[tails != heads], heads[tails != heads]
    matrix = csr_array((np.ones(2 * len(tails)), (np.r_[tails, heads], np.r_[heads, tails])), (count, count))
    return matrix.indptr, matrix.indices


def grid_edges(side):
    numbers = np.arange(side**3).reshape(side, side, side)
    return [np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(3)]) for end in (0, -1)]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    count=st.integers(0, 40) | st.integers(0, 3000),
    parts=st.integers(1, 24),
    density=st.sampled_from([0, 0.3, 1, 4]),
    spread=st.sampled_from([0, 1, 10]),
)
def test_any_graph_is_cut_in_silence_and_no_part_is_idle_without_need(capfd, count, parts, density, spread):
    random = np.random.default_rng(count)
    starts, neighbours = graph(count, *random.integers(max(count, 1), size=(2, int(density * count))))
    weights = np.exp(spread * random.normal(size=count))
    labels = partition(starts, neighbours, weights, parts)
    assert (labels.shape, labels.dtype) == ((count,), np.int32)
    assert set(labels) <= set(range(parts))
    assert len(set(labels)) == min(parts, count)
    if count:
        assert np.bincount(labels, weights).max() <= 1.1 * weights.sum() / parts + 2 * weights.max()
    assert np.array_equal(labels, partition(starts, neighbours, weights, parts))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("parts", "planes"), [(2, 1), (3, 5 / 3), (8, 3), (27, 6)])
def test_a_grid_is_cut_evenly_and_no_worse_than_by_slanted_planes(parts, planes):
    side = 36
    tails, heads = grid_edges(side)
    labels = partition(*graph(side**3, tails, heads), np.ones(side**3), parts)
    assert np.bincount(labels).max() < 1.03 * side**3 / parts
    assert np.sum(labels[tails] != labels[heads]) < 3**0.5 * planes * side**2


def test_weight_is_shared_rather_than_vertices():
    weights = np.where(np.arange(20**3) < 1000, 50.0, 1.0)
    totals = np.bincount(partition(*graph(20**3, *grid_edges(20)), weights, 4), weights)
    assert totals.max() < 1.03 * weights.sum() / 4


@given(st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=30), st.integers(1, 30))
def test_only_weights_above_an_even_share_are_lowered(weights, count):
    weights, count = np.array(weights), min(count, len(weights))
    lowered = capped(weights, count)
    assert lowered == pytest.approx(np.minimum(weights, lowered.sum() / count))
    assert lowered.min() == pytest.approx(weights.min())  # else zeros would do


def test_no_cluster_reaches_twice_its_target():
    """The leaves of a star are all hemmed in by the cluster of its centre."""
    starts, neighbours = graph(60, np.zeros(59, int), np.arange(1, 60))
    sizes = np.bincount(grow_clusters(starts.astype(np.int64), neighbours, np.ones(60), 8.0))
    assert 8 < sizes.max() < 16
