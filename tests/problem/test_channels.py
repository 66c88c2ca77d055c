"""The channels of `inputs`, `sensors` and `models`, and the notes on H and E."""

import numpy as np
import pytest

import dphi_mpi as dphi
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.channels.cover import cover
from dphi_mpi.problem.channels.models import with_models
from dphi_mpi.problem.checks import checked_dynamics, checked_problem, parse_settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.structure import Structure

CHAIN = np.eye(4) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1))
EYE = np.eye(4)


def settings(feedback="state", containment="exact", **uncertainty):
    return parse_settings(
        {
            "feedback": feedback,
            "horizon": 6,
            "locality": {"hops": 1, "containment": containment},
            "uncertainty": {"criterion": "linf"} | uncertainty,
        }
    )


def with_other(plant, models, feedback="state", **uncertainty):
    chosen = settings(feedback, models=["file"] * len(models), **uncertainty)
    models = [checked_dynamics(*model) for model in models]
    return checked_problem(with_models(checked_dynamics(*plant), models, chosen), chosen)


def covered(nominal, models):
    """The cover, once it is checked to give each model exactly with gains within ±1."""
    found = cover(sparse(nominal), [sparse(model) for model in models])
    assert abs(found.profiles).max(initial=0) <= 1
    for model, profile in zip(models, found.profiles, strict=True):
        rebuilt = nominal + found.enters.toarray() * profile @ found.reads.toarray()
        assert abs(rebuilt - model).max() <= 1e-13 * max(abs(nominal).max(), abs(model).max())
    return found


@pytest.mark.parametrize("seed", range(20))
def test_a_cover_gives_each_model_with_gains_within_one(seed):
    draw = np.random.default_rng(seed)
    shape, count = draw.integers(1, 9, 2), draw.integers(1, 6)

    def matrix(density):
        sizes = 10.0 ** draw.integers(-8, 2, shape) if seed % 2 else 1
        return draw.normal(size=shape) * sizes * (draw.random(shape) < density)

    nominal, shared = matrix(0.5), matrix(0.4)
    covered(nominal, [nominal + draw.normal() * shared + matrix(0.2) for _ in range(count)])


def test_one_parameter_of_a_row_or_a_column_takes_one_channel():
    nominal = np.random.default_rng(0).normal(size=(5, 5))
    for changed in np.s_[2, :], np.s_[:, 2]:
        change = np.zeros((5, 5))
        change[changed] = nominal[changed]
        models = [nominal + share * change for share in (0.1, -0.3, 0.2)]
        assert covered(nominal, models).profiles.shape == (3, 1)


def test_a_spring_takes_one_channel_that_reads_its_stretch():
    spring = np.outer([0, 2, 0, -1], [1, 0, -1, 0])
    found = covered(CHAIN, [CHAIN + 0.1 * spring, CHAIN - 0.05 * spring])
    np.testing.assert_allclose(found.reads.toarray(), [[1, 0, -1, 0]])


def test_entries_that_vary_independently_are_covered_by_their_own_sizes():
    signs = [1, 1], [1, -1], [-1, 1]
    found = covered(np.ones((1, 2)), [1 + 0.1 * np.array([each]) for each in signs])
    np.testing.assert_allclose((abs(found.enters) @ abs(found.reads)).toarray(), [[0.1, 0.1]])


@pytest.mark.parametrize("feedback", ["state", "full-control"])
def test_one_channel_per_state_gives_independent_columns(feedback):
    models = [(CHAIN + np.diag([0.1, 0, 0.2, 0]), EYE), (CHAIN - np.diag([0.05, 0, 0, 0]), EYE)]
    criterion = "linf" if feedback == "state" else "l1"
    structure = Structure.of(with_other((CHAIN, EYE), models, feedback, criterion=criterion))
    assert structure.independent_columns
    assert structure.independent_margin


def test_no_channel_closes_an_algebraic_loop():
    factors = with_other(
        (CHAIN, EYE, EYE), [(1.1 * CHAIN, 0.9 * EYE, 1.2 * EYE)], "output"
    ).matrices
    assert factors["Hu"].nnz
    assert factors["Ev"].nnz
    assert (abs(factors["Ev"]) @ abs(factors["Hu"])).nnz == 0


@pytest.mark.parametrize(
    ("model", "feedback", "message"),
    [
        ((np.eye(3), np.eye(3)), "state", "model 2 has 3 states and the plant has 4"),
        ((CHAIN, EYE[:, :2]), "state", "model 2 has 2 inputs and the plant has 4"),
        ((CHAIN, EYE, EYE[:1]), "output", "model 2 has 1 measurements and the plant has 4"),
        ((CHAIN, EYE, EYE, [0, 1, 1, 3]), "state", r"state 3 \(counted from 1\) at node 1"),
    ],
)
def test_a_model_of_another_system_is_refused(model, feedback, message):
    with pytest.raises(InputError, match=message):
        with_other((CHAIN, EYE), [(CHAIN, EYE), model], feedback)


def test_a_model_that_adds_nothing_gets_a_note():
    equal, ignored = with_other((CHAIN, EYE), [(CHAIN, EYE), (CHAIN, EYE, EYE[:2])]).notes
    assert "model 1 equals the plant" in equal
    assert "model 2 has another C, which is ignored" in ignored


def test_the_cut_of_every_hold_counts():
    plant, model = (
        dphi.Plant(rate * CHAIN, EYE, time_step=1, discretise="hold")._dynamics for rate in (-1, 4)
    )
    assert model.truncation != plant.truncation
    for first, second in (plant, model), (model, plant):
        joined = with_models(first, [second], settings(models=["file"]))
        assert joined.truncation == plant.truncation + model.truncation


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": "sensors"}, "state feedback .* has no sensors"),
        ({"channels": "inputs", "feedback": "full-control"}, "full control .* has no inputs"),
        ({"channels": "inputs", "input": 1}, "channels: inputs sets H and E itself"),
        ({"models": ["a"], "criterion": "nu"}, "nu proves nothing about uncertainty.models"),
        ({"models": ["a"], "channels": "inputs"}, "chooses the channels itself"),
        ({"models": ["a"], "blocks": "node"}, "uncertainty.blocks"),
        ({"models": ["a"], "state": 2}, "uncertainty.models sets H and E itself"),
        ({"models": []}, "uncertainty.models: expected a list"),
        ({"models": [3]}, "uncertainty.models: expected text"),
    ],
)
def test_senseless_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        settings(**keys)


@pytest.mark.parametrize("order", [[3, 1], [2, 0, 3, 1]])
def test_an_actuator_or_a_sensor_is_a_channel_of_its_own_node(order):
    plant = checked_dynamics(CHAIN, EYE[:, order] + 0.1 * EYE[:, [2]], EYE[order])
    for channels, signal in ("inputs", "u"), ("sensors", "v"):
        node_of = checked_problem(plant, settings("output", channels=channels)).node_of
        assert node_of["z"].tolist() == node_of[signal].tolist()


def test_a_note_names_the_defaults_that_are_still_in_force():
    def notes(given=None, **keys):
        return " ".join(
            checked_problem(checked_dynamics(CHAIN, EYE), settings(**keys), given).notes
        )

    assert notes() == notes(channels="inputs") == notes(state=0, input=1, disturbance=2) == ""
    assert "Hx = I" in notes(input=1)
    assert "Ew = I" in notes(input=1)
    assert "Hx = I" in notes({"Ew": 2 * EYE})
    assert "Ew = I" not in notes({"Ew": 2 * EYE})


@pytest.mark.parametrize("discretise", ["euler", "hold"])
@pytest.mark.parametrize("time_step", [0.01, 300])
def test_a_note_warns_of_the_continuous_b_as_ew(discretise, time_step):
    b = EYE[:, :2] / 1000
    plant = dphi.Plant(-CHAIN / 1000, b, time_step=time_step, discretise=discretise)

    def warned(entry):
        given = {"Hu": np.eye(2), "Ew": entry}
        notes = checked_problem(plant._dynamics, settings(state=0), given).notes
        return any("continuous-time B" in note and "channels: inputs" in note for note in notes)

    assert warned(b)
    assert warned(-0.5 * b)
    assert not warned(plant.B)
    assert not warned(0.5 * plant.B)
    assert not warned(EYE[:, 2:])
