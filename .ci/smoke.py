"""A short use of every dependency, in the current folder. `.ci/lowest` runs it."""

import subprocess
import sys
from pathlib import Path

import control
import h5py
import numpy as np

import dphi_mpi as dphi


def command(*words):
    subprocess.run(["dphi", *words], check=True, stdout=subprocess.DEVNULL)


# A plant from a MATLAB 7.3 file, which METIS has to partition for the two ranks.
A = 0.9 * np.eye(8) + 0.2 * np.eye(8, k=1) + 0.2 * np.eye(8, k=-1)
with h5py.File("plant.mat", "w", userblock_size=512) as file:
    for name, matrix in {"A": A, "B": np.eye(8)}.items():
        file.create_dataset(name, data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")
with Path("plant.mat").open("r+b") as file:
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
Path("config.yaml").write_text(
    "{plant: {file: {path: plant.mat}}, horizon: 4, locality: {hops: 1},"
    " uncertainty: {criterion: nu}, algorithm: {method: fixed-scaling, beta_max: 1.1}}"
)
command("run", "config.yaml", "--out", "out", "--ranks", "2")
command("verify", "out")
command("export", "out", "controller.mat")
command("report", "out")

stored, plant = dphi.load("out"), dphi.Plant(A, np.eye(8))
settings = {"horizon": 4, "hops": 1, "criterion": "nu", "method": "fixed-scaling", "beta_max": 1.1}
for backend in ("osqp", "cvxpy"):
    result = dphi.synthesize(plant, backend=backend, **settings)
    assert np.isclose(result.cost, stored.cost, rtol=1e-4), (backend, result, stored)

system = control.ss(A, np.eye(8), np.eye(8), 0, dt=True)
assert abs(control.feedback(system, stored.controller().to_control(), sign=1).poles()).max() < 1
assert not stored.simulate(steps=10).diverged
assert "numba" not in sys.modules, "the kernels' machine code could not be built"
