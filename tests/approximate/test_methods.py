"""Every method under approximate containment: true figures, real gains, and honest statuses."""

import json
from functools import cache

import numpy as np
import pytest

import dphi_mpi as dphi
from tests.approximate.truth import assert_true, design, draw_plant

PLANT = draw_plant(5, nodes=6)
KINDS = [("state", "l1"), ("full-control", "nu"), ("output", "linf")]


@cache
def nominal(**settings):
    return design(PLANT, **settings)


@pytest.mark.parametrize("method", ["minimize", "randomize"])
@pytest.mark.parametrize(("feedback", "criterion"), KINDS)
def test_the_papers_algorithms_gain_a_step_in_each_iteration(method, feedback, criterion):
    settings = {"feedback": feedback, "criterion": criterion, "method": method}
    start = design(PLANT, **settings, beta_max=1e9)
    result = design(PLANT, **settings, beta_step=0.02, beta_max=0.98 * start.beta)
    assert result.status == "solved", result.message
    assert (np.diff([step.beta for step in result.history]) <= -0.02).all()
    assert assert_true(result).beta <= 0.98 * start.beta


@pytest.mark.parametrize("method", ["fixed-scaling", "best-cost"])
@pytest.mark.parametrize(("feedback", "criterion"), KINDS)
def test_a_target_below_the_nominal_beta_is_met(method, feedback, criterion):
    settings = {"feedback": feedback, "criterion": criterion}
    start = nominal(**settings)
    if method == "fixed-scaling":
        start = design(PLANT, **settings, method=method, beta_max=1e9)
    result = design(PLANT, **settings, method=method, beta_max=0.95 * start.beta)
    assert result.status == "solved", result.message
    assert assert_true(result).beta <= 0.95 * start.beta
    assert result.cost < 1.5 * start.cost
    assert (result.scaling() == 1).all() == (method == "fixed-scaling")


def test_each_kept_step_lowers_the_proved_beta_and_no_optimum_is_claimed():
    result = design(PLANT, method="best-margin", Hu=1)
    assert (np.diff([step.beta for step in result.history]) < 0).all()
    assert assert_true(result).beta < 0.8 * nominal(Hu=1).beta
    assert (result.status, result.beta_lower_bound) == ("solved", None)


def test_where_exact_containment_is_possible_its_proved_best_margin_is_matched():
    settings = {"horizon": 8, "hops": 2, "criterion": "linf", "Hu": 1, "method": "best-margin"}
    exact = dphi.synthesize(dphi.Plant.ring(6), **settings)
    assert design(dphi.Plant.ring(6), **settings).beta < 1.02 * exact.beta


@pytest.mark.parametrize("method", ["fixed-scaling", "minimize", "best-cost"])
def test_an_impossible_target_is_missed_and_never_called_infeasible(method):
    result = design(PLANT, method=method, beta_max=0.5, beta_step=0.2)  # Φxw(1) = I makes β ≥ 1
    assert result.status == "target-missed"
    assert_true(result)


def test_a_limit_on_the_cost_is_kept_by_the_true_cost_and_nearly_spent():
    start = nominal(Hu=1)
    result = design(PLANT, method="best-cost", Hu=1, cost_max=1.05 * start.cost)
    assert result.status == "solved"
    assert 1.035 * start.cost < assert_true(result).cost <= 1.05 * start.cost
    assert result.beta < 0.95 * start.beta


@pytest.mark.parametrize("criterion", ["l1", "linf"])
def test_robust_performance_lowers_the_worst_gain(criterion):
    size = 0.7 / nominal(criterion=criterion).beta
    result = design(PLANT, criterion=criterion, size=size, method="robust-performance")
    assert result.status == "solved"
    assert assert_true(result).worst_gain < 0.9 * nominal(criterion=criterion, size=size).worst_gain


def test_robust_performance_first_makes_the_loop_stable_for_the_size_or_says_that_it_cannot():
    size = 1.02 / nominal().beta
    assert nominal(size=size).worst_gain is None
    assert_true(result := design(PLANT, size=size, method="robust-performance"), tight=False)
    assert result.worst_gain is not None
    result = design(PLANT, size=2, method="robust-performance")
    assert (result.status, result.worst_gain) == ("target-missed", None)


def test_a_run_that_hit_its_limit_goes_on_from_its_checkpoint(tmp_path):
    settings = {"method": "best-margin", "feedback": "output", "out": tmp_path}
    first = design(PLANT, **settings, max_iterations=2)
    rest = design(PLANT, **settings, resume=True)
    assert (first.status, rest.status) == ("failed", "solved")
    assert rest.history[:2] == first.history
    assert assert_true(rest).beta < first.beta


@pytest.mark.parametrize(("key", "value"), [("backend", "osqp"), ("d_step", "consensus")])
def test_settings_of_exact_containment_are_refused(key, value):
    with pytest.raises(dphi.InputError, match=f"{key}: {value} .*approximate containment"):
        design(PLANT, criterion="nu", **{key: value})


SCRIPT = """
    import json, sys
    import numpy as np
    import dphi_mpi as dphi
    from dphi_mpi.methods.approximate import rounds, steps
    from tests.approximate.truth import design, draw_plant

    plant, found = draw_plant(7, nodes=10), {}
    eye = np.eye(plant.A.shape[0])
    steps._POLISHING_ROUNDS, rounds.Rounds.price_beta.__defaults__ = 0, (2,)  # a short descent
    for name, settings in {
        "observer": {"feedback": "output", "criterion": "nu"},
        "descent": {"method": "best-margin", "max_iterations": 2},
        "far channels": {"criterion": "linf", "Hx": eye[:3], "Ew": eye[:, -3:]},
    }.items():
        if name not in sys.argv:
            continue
        result = design(plant, horizon=4, scaling_tolerance=1e-3, **settings)
        found[name] = result.beta, result.cost, max(r["peers"] for r in result.summary["traffic"])
    if dphi.rank() == 0:
        print(json.dumps(found))
"""


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [(3, ["observer", "descent", "far channels"]), (10, ["observer", "far channels"])],
)
def test_the_number_of_ranks_changes_nothing_and_data_stays_between_neighbours(
    on_ranks, ranks, cases
):
    alone, shared = (json.loads(on_ranks(count, SCRIPT, *cases).stdout) for count in (1, ranks))
    assert list(shared) == cases
    for name, (beta, cost, _) in alone.items():
        assert shared[name][:2] == pytest.approx([beta, cost], rel=1e-6), name
    # The windows span the whole chain. A node has two neighbours, and perhaps one more link.
    assert shared["observer"][2] <= 3
