import re

import msgspec
import numpy as np
import pytest

from dphi_mpi.problem.settings import Settings
from dphi_mpi.results.summary import Summary
from dphi_mpi.results.verdict import verdict


def words(beta=2.0, method="nominal", uncertainty=None, **figures):
    settings = {
        "horizon": 3,
        "locality": {
            "hops": 1,
            "containment": "approximate" if "beta_range" in figures else "exact",
        },
        "uncertainty": {"criterion": "l1", **(uncertainty or {})},
        "algorithm": {"method": method},
    }
    known = {
        "status": "solved",
        "message": "the target is met",
        "beta": beta,
        "cost": 10.0,
        "limiting_nodes": [],
        "settings": msgspec.convert(settings, Settings),
    }
    return " ".join(verdict(Summary(**dict.fromkeys(Summary.__struct_fields__) | known | figures)))


@pytest.mark.parametrize(
    ("uncertainty", "promise"),
    [
        ({"criterion": "nu"}, "the sum of the gains of all channels is at most 0.4004"),
        ({"criterion": "l1"}, "peak-to-peak gain of each channel is at most 0.4004"),
        ({"criterion": "linf", "blocks": "node"}, "of each node is at most 0.4004"),
        ({"criterion": "linf", "channels": "lines"}, "every line's stiffness is off by up to 40%"),
        ({"criterion": "nu", "channels": "lines"}, "sum over all lines is at most 40%"),
        ({"criterion": "l1", "channels": "inputs"}, "while every actuator is off by up to 40%"),
        ({"criterion": "nu", "channels": "inputs"}, "of all actuators add up to at most 40%"),
        ({"criterion": "linf", "channels": "sensors"}, "while every sensor is off by up to 40%"),
        ({"criterion": "nu", "channels": "sensors"}, "of all sensors add up to at most 40%"),
    ],
)
def test_each_criterion_promises_its_own_thing(uncertainty, promise):
    assert promise in words(2.497, uncertainty=uncertainty)


@pytest.mark.parametrize(
    ("count", "beta", "promise"),
    [
        (3, 1 + 1e-7, "stable on all three models, on any mixture, and while switching among"),
        (2, 0.6, "up to 1.66 times their deviations"),
        (1, 0, "stable on the other model"),
        (12, 1.00001, "on all 12 models is NOT proved"),
        (2, 1.5, "for up to 66.6% of their deviations"),
    ],
)
def test_the_models_are_promised_only_up_to_a_beta_of_one(count, beta, promise):
    assert promise in words(beta, uncertainty={"models": ["file"] * count})


def test_no_figure_is_rounded_to_promise_more():
    for value in [2.5, 1.0, 0.1, *10 ** np.random.default_rng(0).uniform(-7, 7, 200)]:
        text = words(value, uncertainty={"size": 0.1}, worst_gain=value, beta_lower_bound=value)
        number = r"([\d.]*\d(?:e[-+]\d+)?)"
        margin, gain = map(float, re.findall(f"at most {number}", text))
        assert 0.998 / value < margin < 1 / value
        assert value <= gain < 1.001 * value
        assert 0.999 * value < float(re.search(f"β below {number}", text)[1]) <= value
        assert float(re.search(f"margin above {number}", text)[1]) >= 1 / value
        lines = words(value, uncertainty={"channels": "lines"})
        assert 98 / value < float(re.search(f"up to {number}%", lines)[1]) < 100 / value


def test_no_controller_means_no_promise():
    text = words(None, status="infeasible", message="node 3 needs another hop")
    assert text == "Infeasible: node 3 needs another hop."


def test_the_caveats_are_said():
    assert "local optimum" in words(method="best-cost")
    assert "local search" in words(method="best-margin")
    assert "local search" not in words(method="best-margin", beta_lower_bound=1.999)
    assert "no bound" in words(uncertainty={"size": 3})
    assert "nodes 9, 8, 7, 6, 5, 4, 3, 2 and 2 more" in words(limiting_nodes=range(9, -1, -1))
    assert "any Δ:" in words(0.0)


@pytest.mark.parametrize(
    ("beta", "cost", "said"),
    [
        (
            (1.995, 2),
            (10, 10),
            "The true β is known to 0.3%, and the true cost is known to 0.001%.",
        ),
        ((1.5, 2), (10, 10), "between 1.5 and 2, so the true margin may be up to 34% larger"),
        ((0, 2), (10, 10), "the true β may be anywhere below it"),
        ((2, 2), (9.87659, 10.12341), "only an estimate: the true cost is between 9.876 and 10.13"),
    ],
)
def test_approximate_containment_says_how_loose_its_figures_are(beta, cost, said):
    text = words(beta_range=beta, cost_range=cost)
    assert "β is at most 2," in text and "proved upper bound" in text and said in text


@pytest.mark.parametrize("method", ["minimize", "best-margin", "best-cost", "robust-performance"])
def test_approximate_containment_promises_no_optimum(method):
    text = words(method=method, uncertainty={"size": 3}, beta_range=(2, 2), cost_range=(10, 10))
    assert "proves no optimum" in text and "best-margin" not in text and "local optimum" not in text
    assert "no bound on the gain from disturbances is proved" in text
