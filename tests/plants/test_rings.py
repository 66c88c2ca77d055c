import tracemalloc

import numpy as np
import pytest

from dphi_mpi.plants.rings import generated_ring, ring, tiled_ring
from dphi_mpi.problem.checks import parse_settings
from dphi_mpi.problem.status import InputError

SETTINGS = parse_settings(
    {"horizon": 5, "locality": {"hops": 2}, "uncertainty": {"criterion": "nu", "input": 2}}
)


def test_ring_has_the_seeds_draws_in_order():
    a = ring(10, 420, 3).a.toarray()
    draws = np.random.RandomState(420).uniform(-0.5, 0.5, 18)
    assert a[0, 9] == a[9, 0]
    assert np.r_[a.diagonal(1), a.diagonal(-1)] / a[0, 9] == pytest.approx(draws, abs=1e-15)
    assert np.count_nonzero(a) == 20


@pytest.mark.parametrize(
    ("nodes", "seed"),
    [(1, 0), (2, 0), (3, 1), (200, 2), (640, 420), *((201 + 7 * k, k) for k in range(12))],
)
def test_ring_has_the_radius_that_was_asked_for(nodes, seed):
    spectrum = np.linalg.eigvals(ring(nodes, seed, 1.7).a.toarray())
    assert abs(spectrum).max() == pytest.approx(1.7, rel=1e-12)


def test_long_ring_agrees_with_arnoldi():
    from scipy.sparse.linalg import eigs

    a = ring(20_000, 5, 3).a
    largest = eigs(a, k=4, v0=np.ones(20_000), return_eigenvectors=False)
    assert abs(largest).max() == pytest.approx(3, rel=1e-12)


def test_tiled_ring_repeats_the_papers_ring():
    tile, a = ring(10, 420, 3).a.toarray(), tiled_ring(30).a.toarray()
    assert (tiled_ring(10).a.toarray() == tile).all()
    assert (a[11:19, 11:19] == tile[1:9, 1:9]).all()
    assert a[9, 10] == a[29, 0] == tile[9, 0]
    assert a[9, 0] == 0


def test_jitter_follows_the_seeds_stream_across_batches():
    nodes = 70_000
    plain, shaken = tiled_ring(nodes).a, tiled_ring(nodes, 0.05, 1).a
    factors = np.random.RandomState(1).uniform(0.95, 1.05, (2, nodes))[:, :-1]
    np.testing.assert_allclose(shaken.diagonal(1) / plain.diagonal(1), factors[0], rtol=1e-14)
    np.testing.assert_allclose(shaken.diagonal(-1) / plain.diagonal(-1), factors[1], rtol=1e-14)


@pytest.mark.parametrize("window", [[0, 1, 2, 38, 39], [5, 6, 7, 20, 21], [17], [0, 39], range(40)])
def test_window_is_a_cut_of_the_whole(window):
    window = np.array(window)
    part = generated_ring(SETTINGS, 40, 0.1, 3).window(window)
    whole = tiled_ring(40, 0.1, 3).a.toarray()
    assert (part.matrices["A"].toarray() == whole[np.ix_(window, window)]).all()
    assert (part.matrices["Hu"].toarray() == 2 * np.eye(len(window))).all()
    assert (part.labels == window).all()


def test_window_never_holds_the_whole_ring():
    tracemalloc.start()
    generated_ring(SETTINGS, 1_000_000, 0.05, 1).window(np.arange(999_000, 1_000_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 1_000_000  # half a float per node


def test_tiles_must_be_whole():
    with pytest.raises(InputError, match="multiple of 10, not 25"):
        tiled_ring(25)
