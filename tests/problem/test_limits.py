import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.plants.rings import tiled_ring
from dphi_mpi.problem.checks import checked_dynamics, checked_problem, parse_settings
from dphi_mpi.problem.limits import check_ring_size, check_size
from dphi_mpi.problem.status import InputError


def settings(hops=2, criterion="nu", **more):
    given = {"horizon": 30, "locality": {"hops": hops}, "uncertainty": {"criterion": criterion}}
    return parse_settings(given | more)


def actuated(a):
    return checked_dynamics(a, sp.eye_array(a.shape[0]))


def chain(size):
    return sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


def test_a_million_node_ring_is_well_inside_the_limits():
    default = settings()
    assert check_ring_size(default, 10**6).shared < default.limits.memory_gb * 1e9 / 20
    assert check_ring_size(settings(criterion="l1"), 10**6).shared < default.limits.memory_gb * 1e9


@pytest.mark.parametrize("hops", [0, 1, 3, 10**9])
@pytest.mark.parametrize("feedback", ["state", "output"])
def test_a_rings_formula_agrees_with_its_graph(hops, feedback):
    given = settings(hops, feedback=feedback)
    assert check_size(checked_problem(tiled_ring(30), given)) == check_ring_size(given, 30)


@pytest.mark.parametrize("hops", [1, 2, 4])
def test_patches_agree_with_distances(hops):
    a = sp.random_array((600, 600), density=0.002, rng=np.random.default_rng(hops))
    patch = 2 * (shortest_path(a.tocsr(), directed=False, unweighted=True) <= hops).sum(axis=1)
    estimate = check_size(checked_problem(actuated(a), settings(hops)))
    assert estimate.largest_patch == patch.max()
    assert estimate.shared == (30 * patch**2 + 24 * 31 * patch).sum()


def test_dense_plant():
    with pytest.raises(InputError, match=r"limits\.patch: .* 1,200 .* within 1 hop,.*sparser"):
        check_size(checked_problem(actuated(np.ones((600, 600))), settings()))


def test_hub_is_named_and_the_limit_can_be_raised():
    star = sp.coo_array((np.ones(1500), (np.full(1500, 7), np.arange(1500))), (1500, 1500))
    with pytest.raises(InputError, match="node 7 has 3,000"):
        check_size(checked_problem(actuated(star), settings(hops=1)))
    raised = checked_problem(actuated(star), settings(hops=1, limits={"patch": 3000}))
    assert check_size(raised).largest_patch == 3000


def test_too_many_hops():
    with pytest.raises(InputError, match=r"within 25 hops.*reduce locality\.hops"):
        check_size(checked_problem(actuated(chain(10_000)), settings(10**9, limits={"patch": 100})))


def test_long_horizon():
    with pytest.raises(InputError, match=r"reduce horizon, or raise limits\.horizon"):
        settings(horizon=10**9)
    with pytest.raises(InputError, match=r"limits\.memory_gb: .*reduce horizon"):
        check_size(
            checked_problem(tiled_ring(100), settings(horizon=10**9, limits={"horizon": 10**9}))
        )


def test_a_sparse_penalty_is_free_until_its_root_is_needed():
    plant, weight = actuated(chain(1200)), chain(1200)
    assert checked_problem(plant, settings(), {"Qx": weight}).notes == ()
    with pytest.raises(InputError, match=r"performance\.state: Qx ties 1,200 .*limits\.coupled"):
        checked_problem(plant, settings(performance={"norm": "l1"}), {"Qx": weight})
    with pytest.raises(InputError, match=r"performance\.disturbance: .*root is dense"):
        checked_problem(plant, settings(), {"Qw": weight})


def test_a_dense_factor_is_noted_and_then_refused():
    plant, given = actuated(chain(50)), {"Hx": np.ones((50, 50))}
    _, note = checked_problem(plant, settings(), given).notes  # the first is on the default Ew
    assert note.startswith("uncertainty.state: a row or column of Hx ties 50 signals")
    with pytest.raises(InputError, match="past the limit of 49"):
        checked_problem(plant, settings(limits={"coupled": 49}), given)
