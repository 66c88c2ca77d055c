"""The randomizing D step."""

import numpy as np
import pytest

from dphi_mpi.problem.draws import jitter
from tests.against_central import plants
from tests.kernels.dense_columns import steps_of

each_step = pytest.mark.parametrize("step", ["consensus", "propagation"])
each_criterion = pytest.mark.parametrize("criterion", ["nu", "l1", "linf"])


class Nominal:
    """The nominal controller of a chain, and a D step for it."""

    def __init__(self, criterion, step=None, seed=0):
        algorithm = {"method": "randomize", "d_step": step, "seed": seed}
        steps = steps_of(plants.problem(plants.chain(), criterion, algorithm=algorithm))
        self.layout, self.d_step = steps.layout, steps.d_step
        self.start = self.layout.identity()
        self.magnitude = steps.phi_step.solve(self.start, np.inf).magnitude
        self.beta = self.norm(self.start)

    def norm(self, scaling):
        lines = np.zeros((len(scaling), len(scaling)))
        lines[self.layout.entry_channels(), self.layout.other] = self.magnitude
        lines *= scaling / scaling[:, None]
        return (lines if self.layout.criterion == "nu" else lines.sum(axis=1)).max()

    def randomize(self, bound, draw=0):
        return self.d_step.randomize(self.magnitude, self.start, bound, draw)


@each_step
@each_criterion
def test_it_moves_and_meets_its_bound(criterion, step):
    nominal = Nominal(criterion, step)
    for draw in range(5):
        scaling, beta = nominal.randomize(nominal.beta * (1 + 1e-12), draw)
        assert np.ptp(np.log(scaling)) > 1e-3
        assert beta == pytest.approx(nominal.norm(scaling), rel=1e-12)
        assert beta <= nominal.beta * (1 + 1e-12)
    assert (nominal.start == 1).all()


@each_step
@each_criterion
def test_it_gives_nothing_below_the_least_beta(criterion, step):
    default = Nominal(criterion)
    least = default.d_step.minimize(default.magnitude, default.start).beta
    assert Nominal(criterion, step).randomize(0.99 * least) is None


@each_step
def test_the_seed_and_the_draw_decide_the_scaling(step):
    def scaling(seed, draw):
        nominal = Nominal("nu", step, seed)
        return tuple(nominal.randomize(1.001 * nominal.beta, draw).scaling)

    assert scaling(0, 1) == scaling(0, 1)
    assert len({scaling(seed, draw) for seed in (0, 1) for draw in (0, 1)}) == 4


def test_noise_is_uniform_and_does_not_depend_on_the_other_keys():
    keys = np.arange(20_000)
    values = jitter(keys, 3, 4)
    assert (jitter(keys[::-7], 3, 4) == values[::-7]).all()
    assert np.sort(values) == pytest.approx(np.linspace(-1, 1, len(keys)), abs=0.03)
    for other in (np.roll(values, 1), jitter(keys, 4, 3), jitter(keys, 3, 5)):
        assert abs(np.corrcoef(values, other)[0, 1]) < 0.03
