"""Draw the README's picture, from the tutorial's pendulums: python docs/images/overview.py"""

import io
import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.ticker import PercentFormatter
from PIL import Image

import dphi_mpi as dphi
from dphi_mpi.report.style import BLUE, RED, png

NODES, STEP, ERROR = 20, 0.05, 0.8
KICKS = {5: 4, 30: 15, 60: 9}  # the node at each step

each, across = np.eye(NODES), np.diff(np.eye(NODES), axis=0)
a = np.kron(each, [[0, 1], [9.8, -0.5]]) - np.kron(across.T @ across, [[0, 0], [4, 0]])
b = np.kron(each, [[0], [1]])
plant = dphi.Plant(a, b, state_node=np.arange(2 * NODES) // 2, time_step=STEP)
settings = {"horizon": 30, "hops": 2, "criterion": "l1"}
settings |= {"Hx": np.kron(each, [[1, 0]]), "Ew": STEP * 9.8 * b}
nominal = dphi.synthesize(plant, **settings, method="nominal")
robust = dphi.synthesize(plant, **settings, beta_max=1, beta_step=0.25)


def containment(axes):
    controller, x, sizes = robust.controller(), np.zeros(2 * NODES), []
    for step in range(100):
        if step in KICKS:
            x[2 * KICKS[step]] += 1
        sizes.append(abs(x).reshape(NODES, 2).max(axis=1))
        x = plant.A @ x + plant.B @ controller.step(x)
    shades = colormaps["magma_r"].with_extremes(under="white")
    look = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    axes.imshow(np.transpose(sizes) + 1e-12, shades, LogNorm(1e-3, 10), **look)
    axes.set(title="Each kick stays local", xlabel="step", ylabel="pendulum")
    axes.locator_params(integer=True, nbins=5)
    axes.grid(False)


def trade_off(axes):
    beta, cost = np.transpose(robust.history)
    axes.plot(1 / beta, cost / cost[0] - 1, "o-", color=BLUE)
    axes.plot(1 / beta[0], 0, "o", color=RED, markersize=7)
    axes.plot(1 / beta[-1], cost[-1] / cost[0] - 1, "o", color=BLUE, markersize=7)
    axes.set(title="The price of robustness", xlabel="model error proved safe", ylabel="added cost")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.locator_params(nbins=4)


def worst_case(axes):
    for result, name, colour in ((nominal, "nominal design", RED), (robust, "robust design", BLUE)):
        run = result.simulate(node=NODES // 2, delta="worst", size=ERROR, steps=1400)
        axes.semilogy(np.maximum.accumulate(run.peak_x[1:]), color=colour, label=name)
    axes.set(
        title=f"Under the worst {ERROR:.0%} error", xlabel="step", ylabel="largest state so far"
    )
    axes.legend(loc="center right")


def draw(figure):
    figure.set_figheight(2.4)
    for axes, panel in zip(
        figure.subplots(1, 3), (containment, trade_off, worst_case), strict=True
    ):
        panel(axes)


target = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_suffix(".png")
Image.open(io.BytesIO(png(draw))).convert("RGB").quantize(128).save(target, optimize=True)
