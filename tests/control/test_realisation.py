import numpy as np
import pytest

from dphi_mpi.control.realisation import REALISATIONS
from dphi_mpi.control.realisation import agent as build_agent
from dphi_mpi.control.state_space import state_space
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.model import Dynamics
from tests.control.loops import FEEDBACKS, chain, solved


def agent_of(loop):
    return build_agent(*loop.on(Communicator()), Communicator())


def plant_of(loop):
    """A, B and C as the controller meets them."""
    feedback, a = loop.problem.settings.feedback, loop.dense("A")
    b = np.eye(len(a)) if feedback == "full-control" else loop.dense("B")
    return a, b, np.eye(len(a)) if feedback == "state" else loop.dense("C")


def matrices_of(loop):
    realisation = REALISATIONS[loop.problem.settings.feedback]
    sizes = {kind: len(nodes) for kind, nodes in loop.problem.node_of.items()}
    found = state_space(realisation, sizes, lambda block: list(map(sparse, loop.block(block))))
    return [matrix.toarray() for matrix in found]


def closed_loop(loop, steps, injected):
    """x and u, with injected(junction, step, size) added at each junction."""
    (a, b, c), agent = plant_of(loop), agent_of(loop)
    x, states, inputs = np.zeros(len(a)), [], []
    for t in range(steps):
        u = agent.step(c @ x + injected("y", t, len(c)), injected("s", t, len(a)))
        states.append(x)
        inputs.append(u)
        x = a @ x + b @ (u + injected("u", t, b.shape[1])) + injected("x", t, len(a))
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize(
    ("feedback", "source"),
    [
        ("state", "w"),
        ("full-control", "w"),
        ("full-control", "v"),
        ("output", "w"),
        ("output", "v"),
    ],
)
def test_the_loop_responds_with_the_taps(feedback, source):
    loop = chain(feedback)
    kick = np.random.default_rng(0).normal(size=loop.block("x" + source).shape[2])
    where = {"w": "x", "v": "y"}[source]
    x, u = closed_loop(loop, 7, lambda at, t, size: kick if (at, t) == (where, 0) else 0)
    assert np.allclose(x, loop.block("x" + source) @ kick, atol=1e-7)
    if feedback != "full-control":
        assert np.allclose(u, loop.block("u" + source) @ kick, atol=1e-7)
    if (feedback, source) == ("output", "v"):
        assert abs(u[0]).max() > 0.1  # tap 0 of uv


@pytest.mark.parametrize("junction", "xyus")
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_noise_at_any_junction_of_an_unstable_loop_dies_out(feedback, junction):
    draw = np.random.default_rng(1)

    def noise(at, t, size):
        return draw.normal(size=size) if at == junction and t < 200 else 0

    signals = abs(np.hstack(closed_loop(chain(feedback), 260, noise)))
    assert 0.1 < signals[100:200].max() < 3 * signals[:100].max()
    assert signals[240:].max() < 1e-10


def one_step_loop(feedback):
    a = np.array([[2.0, 1.0], [0.0, -3.0]])
    plant = Dynamics(sparse(a), sparse(np.eye(2)), sparse(np.eye(2)), np.arange(2))
    settings = {"locality": {"hops": 1}, "uncertainty": {"criterion": "nu"}}
    return solved(plant, feedback=feedback, horizon=1, **settings)


@pytest.mark.parametrize("build", [chain, one_step_loop])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_state_space_form_is_the_same_controller(feedback, build):
    loop = build(feedback)
    agent, (a, b, c, d) = agent_of(loop), matrices_of(loop)
    state = np.zeros(len(a))
    for y in np.random.default_rng(2).normal(size=(15, b.shape[1])):
        assert np.allclose(agent.step(y), c @ state + d @ y, rtol=1e-9, atol=1e-9)
        state = a @ state + b @ y


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_no_unstable_mode_hides_in_the_loop(feedback):
    loop = chain(feedback)
    (a, b, c), (ak, bk, ck, dk) = plant_of(loop), matrices_of(loop)
    whole = np.block([[a + b @ dk @ c, b @ ck], [bk @ c, ak]])
    assert abs(np.linalg.matrix_power(whole, 64)).max() < 1e-10


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_reset_forgets_the_past(feedback):
    loop = chain(feedback)
    agent = agent_of(loop)
    readings = np.random.default_rng(3).normal(size=(9, len(plant_of(loop)[2])))
    first = [agent.step(y) for y in readings]
    agent.reset()
    assert np.array_equal(first, [agent.step(y) for y in readings])
