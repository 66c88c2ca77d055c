"""What a tracking design claims, tried on the user's own plant; and what is refused."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dphi_mpi as dphi
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.checks import checked_problem, parse_settings
from dphi_mpi.problem.tracking.zeros import dependent_outputs
from tests.tracking.designs import BRIEF, KINDS, OUTPUTS, A, B, C, N, designed, plant, run, sensors


@pytest.mark.parametrize(("feedback", "containment"), KINDS)
def test_no_steady_error_remains_even_on_a_wrong_model(feedback, containment):
    result, r = designed(feedback, containment), np.array([1.5, -2])
    for a in A, A + 0.5 * result.margin * np.diag([1, -1, 1, 1, -1]):
        x = run(result.controller().step, feedback, [np.arange(N)] * 150, [r] * 150, a)
        assert OUTPUTS @ x[-1] == pytest.approx(r, abs=1e-6)
    assert "no steady error" in result.verdict


@pytest.mark.parametrize(("feedback", "containment"), KINDS)
def test_beta_is_that_of_the_loop_as_it_is_run(feedback, containment):
    """Under output feedback Δ is the sensors' error, which also reaches the sums."""
    sensed = feedback == "output"
    result = designed(feedback, containment, **({"channels": "sensors"} if sensed else {}))
    magnitude, c = np.zeros((N, N)), sensors(feedback)
    for channel, q in enumerate(np.eye(N)):
        controller, x = result.controller(), np.zeros(N)
        for step in range(120):
            magnitude[:, channel] += abs(c @ x)
            kick = q * (step == 0)
            x = A @ x + B @ controller.step(c @ x + sensed * kick) + (not sensed) * kick
    d = result.scaling()
    true = (d[:, None] * magnitude / d).sum(axis=0).max()
    assert true * (1 - 1e-6) <= result.beta <= true * (1 + 1e-6 if containment == "exact" else 1.05)


def test_the_cost_tends_to_that_of_the_lqr_with_the_sums():
    a = np.block([[A, np.zeros((N, 2))], [OUTPUTS, np.eye(2)]])
    riccati = la.solve_discrete_are(a, np.eye(N + 2, N), np.diag([1] * N + [3, 3]), np.eye(N))
    result = designed("state", hops=4, horizon=25)
    assert (result.cost, result.central_cost) == pytest.approx([np.trace(riccati)] * 2, rel=1e-6)


def test_the_best_margin_is_still_proved():
    result = designed("state", method="best-margin")
    assert result.beta_lower_bound == pytest.approx(result.beta, rel=1e-3)


def problem(given, dynamics=None, **keys):
    tree = {"horizon": 4, "locality": {"hops": 1}, "uncertainty": {"criterion": "l1"}}
    tree["tracking"] = {"outputs": {"file": "given"}}
    return checked_problem((dynamics or plant())._dynamics, parse_settings(tree | keys), given)


def test_outputs_are_formed_from_the_fewest_measurements():
    c = np.array([[1, 1, 0, 0, 0], [0, 1e-6, 0, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 4]])
    wanted, s = np.eye(N)[[0, 4]], np.array([[1, -1e6, 0, 0], [0, 0, 0, 0.25]])
    for outputs in wanted, s:
        found = problem({"tracking": outputs}, dphi.Plant(A, B, c), feedback="output").matrices
        np.testing.assert_allclose(found["Sv"].toarray()[4:, :4], s, rtol=1e-12)
        np.testing.assert_allclose(found["A"].toarray()[N:, :N], wanted, atol=1e-12)


def test_a_held_plant_keeps_its_links_and_its_cut():
    held = dphi.Plant(A - np.eye(N), B, time_step=0.5, discretise="hold")
    found = problem({"tracking": [1, 0, 0, -0.5, 0]}, held)
    links = abs(A) + abs(A.T) > 0
    links[0, 3] = links[3, 0] = True
    assert (found.graph.toarray() == links).all()
    assert (found.truncation, found.sample_time) == (held._dynamics.truncation, 0.5)


@pytest.mark.parametrize("seed", range(12))
def test_a_zero_at_one_is_found_in_any_units(seed):
    draw = np.random.default_rng(seed)
    a, b, outputs = draw.normal(size=(6, 6)), draw.normal(size=(6, 3)), draw.normal(size=(3, 6))
    a = np.eye(6) + 10.0 ** -(seed % 4) * a
    units = 10.0 ** draw.integers(-3, 4, 6)

    def found(rows):
        scaled = units[:, None] * a / units, units[:, None] * b, rows / units
        return dependent_outputs(*map(sparse, scaled)).tolist()

    assert found(outputs) == []
    outputs[1] = la.null_space(b.T)[:, 0] @ (a - np.eye(6))
    assert found(outputs) == [1]


def test_a_long_chain_has_no_false_zero():
    size = 3000
    a = sp.diags_array([0.3, 0.4, 0.3], offsets=[-1, 0, 1], shape=(size, size))
    ends = sparse(sp.eye_array(size, 1)), sparse(sp.eye_array(1, size, k=size - 1))
    assert len(dependent_outputs(sparse(a), *ends)) == 0


CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


@pytest.mark.parametrize(
    ("system", "keywords", "message"),
    [
        (CART, {"tracking": "measurements"}, "2 outputs cannot be held .* by 1 input;"),
        (CART, {"tracking": [0, 1]}, "holds output 0 .* at node 1, .* a zero at 1"),
        ((A, B), {"tracking": np.eye(N)[[1, 3, 1]]}, "holds outputs 0, 2 .* a zero at 1"),
        ((A, B), {"tracking": np.zeros(N)}, "output 0 .* is always zero"),
        ((A, B), {"tracking": OUTPUTS.T}, "must have 5 columns, .* transposed"),
        ((A, B), {"tracking": "states"}, "tracking.outputs: expected one of measurements"),
        ((A, B), {"tracking": OUTPUTS, "feedback": "full-control"}, "use feedback: output"),
        ((A, B, C[:4]), {"tracking": OUTPUTS, "feedback": "output"}, "output 0 .* add a sensor"),
        ((A, B), {"tracking": OUTPUTS, "graph": np.eye(N)}, "node 3 .* node 4, but locality.graph"),
        ((A, B), {"tracking": OUTPUTS, "tracking_weight": 0}, "tracking.weight: must be above 0"),
        ((A, B), {"tracking": OUTPUTS, "tracking_weight": [1, 0]}, "must have a positive one"),
        ((A, B), {"tracking": OUTPUTS, "tracking_weight": [1, 2, 3]}, "one for each output"),
        ((A, B), {"tracking_weight": 2}, "no output is tracked"),
    ],
)
def test_what_cannot_be_tracked_is_refused(system, keywords, message):
    with pytest.raises(dphi.InputError, match=message):
        dphi.synthesize(dphi.Plant(*system), **BRIEF, **keywords)


def test_measurements_with_a_feedthrough_are_not_tracked(tmp_path):
    np.savez(tmp_path / "plant.npz", A=A, B=B, C=C, D=B)
    with pytest.raises(dphi.InputError, match="D is not zero"):
        dphi.synthesize(
            dphi.Plant.from_file(tmp_path / "plant.npz"), tracking="measurements", **BRIEF
        )


def test_a_bad_reference_is_refused():
    controller = designed("state").controller()
    for reference, message in ([1, 2, 3], "2 set-points"), (np.nan, "not finite"), ("a", "real"):
        with pytest.raises(dphi.InputError, match=f"reference .*{message}"):
            controller.step(np.ones(N), reference=reference)
    assert not controller.step(np.zeros(N)).any()
    plain = dphi.synthesize(plant(), **BRIEF)
    for call in (
        lambda: plain.controller().step(np.ones(N), reference=1),
        lambda: plain.controller().state_space(reference=True),
        lambda: plain.simulate(reference=1),
    ):
        with pytest.raises(dphi.InputError, match="tracks no outputs"):
            call()
