"""The projection onto weighted ℓ1 balls."""

import numpy as np
import pytest
from scipy.optimize import brentq

from dphi_mpi.kernels.splitting import price_balls, shrink_balls

START = np.array([0, 1, 1, 4, 9])  # the second group is empty


def drawn(seed):
    draw = np.random.default_rng(seed)
    weight, step_size = 10 ** draw.uniform(-2, 1, 9), 10 ** draw.uniform(-2, 2, (9, 4))
    point = draw.normal(size=(9, 4)) * (draw.random((9, 4)) < 0.8)
    return weight, step_size, point, 10 ** draw.uniform(-2, 1.5)


def nearest(weight, step_size, point, radius):
    """Soft thresholding, at the price that a root finder gives."""

    def shrunk(price):
        return np.sign(point) * (abs(point) - price * weight[:, None] * step_size).clip(0)

    def excess(price):
        return (weight @ abs(shrunk(price))).sum() - radius

    price = brentq(excess, 0, 1e6, xtol=1e-15) if excess(0) > 0 else 0.0
    return price, shrunk(price)


@pytest.mark.parametrize("last_price", [0.0, 0.3, 1e9])
def test_the_nearest_point_is_found_from_any_last_price(last_price):
    seen = set()
    for seed in range(30):
        weight, step_size, point, radius = drawn(seed)
        price, move, copies = np.full(4, last_price), point.copy(), 1.0 + np.arange(9) % 3
        shrink_balls(START, weight, step_size, move, radius, price, copies)
        found = point + copies[:, None] * move
        for group, rows in enumerate(map(slice, START[:-1], START[1:])):
            paid, expected = nearest(weight[rows], step_size[rows], point[rows], radius)
            assert price[group] == pytest.approx(paid, rel=1e-9)
            assert found[rows] == pytest.approx(expected, abs=1e-10)
            seen.add(paid > 0)
    assert seen == {True, False}


@pytest.mark.parametrize("seed", range(5))
def test_the_stiffness_is_the_slope_of_the_prices_in_the_radius(seed):
    weight, step_size, point, _ = drawn(seed)
    (total, stiffness), (wider, _) = (
        price_balls(START, weight, step_size, point, radius, np.zeros(4))
        for radius in (0.1, 0.1 + 1e-7)
    )
    assert stiffness > 0
    assert (total - wider) / 1e-7 == pytest.approx(stiffness, rel=1e-4)
