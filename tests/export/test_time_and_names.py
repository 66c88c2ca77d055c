"""The sample time and the signals' names go from the plant to the result and all its uses."""

import control
import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import dphi_mpi as dphi
from dphi_mpi.export import matlab
from dphi_mpi.network.communicator import Communicator
from tests.control.leaky import half_actuated
from tests.control.loops import FEEDBACKS

A, B = np.array([[0.5, 0.2], [0.3, 1.2]]), np.eye(2)
STATES, INPUTS = ("level", "θ.tank"), ("pump", "valve")


def design(plant, **options):
    return dphi.synthesize(plant, horizon=3, hops=1, criterion="l1", method="nominal", **options)


def exported(plant, folder):
    design(plant).export(folder / "k.npz")
    return dict(np.load(folder / "k.npz"))


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (lambda: dphi.Plant(A, B), None),
        (lambda: dphi.Plant(A, B, sample_time=0.5), 0.5),
        (lambda: dphi.Plant(A, B, time_step=0.1), 0.1),
        (lambda: dphi.Plant(A, B, time_step=0.1, discretise="hold"), 0.1),
        (lambda: dphi.Plant.from_control(control.ss(A, B, B, 0, 0.25)), 0.25),
        (lambda: dphi.Plant.from_control(control.ss(A, B, B, 0, True)), None),
        (lambda: dphi.Plant.from_control(control.ss(A, B, B, 0), time_step=2), 2),
    ],
)
def test_the_sample_time_survives_a_folder(tmp_path, plant, expected):
    design(plant()).save(tmp_path / "result")
    result = dphi.load(tmp_path / "result")
    assert result.sample_time == expected
    dt = result.controller().to_control().dt
    assert dt is True if expected is None else dt == expected
    assert result.controller().to_control(7).dt == 7
    result.export(tmp_path / "k.mat")
    assert loadmat(tmp_path / "k.mat")["Ts"] == (expected or -1)


def test_names_come_from_python_control_and_go_back_to_it(tmp_path):
    names = {"states": ["h1", "h2"], "inputs": list(INPUTS), "outputs": ["top", "bottom"]}
    system = control.ss(A, B, B, 0, 0.25, **names)
    design(dphi.Plant.from_control(system), feedback="output").save(tmp_path / "result")
    controller = dphi.load(tmp_path / "result").controller()
    assert controller.to_control().input_labels == ["y[0]", "y[1]"]
    both = [system, controller.to_control(named=True)]
    loop = control.interconnect(both, inputs="pump", outputs="top")
    assert loop.dt == 0.25 and abs(loop.poles()).max() < 0.5
    unnamed = dphi.Plant.from_control(control.ss(A, B, B, 0, 1))
    assert "state_names" not in exported(unnamed, tmp_path)


def save_mat73(path, **arrays):
    """As MATLAB stores matrices, and cell arrays of character vectors, in version 7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, values, kind):
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for key, value in arrays.items():
            if key.endswith("names"):
                codes = [np.frombuffer(name.encode("utf-16-le"), "<u2") for name in value]
                cells = [put(f"#refs#/{key}{k}", c[:, None], "char") for k, c in enumerate(codes)]
                put(key, np.array([cells], h5py.ref_dtype), "cell")
            else:
                put(key, np.atleast_2d(value).T, "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("kind", ["npz", "cell", "char", "hdf5", "export"])
def test_a_plant_file_gives_names_and_a_sample_time(tmp_path, kind):
    arrays = {"A": A, "B": B, "Ts": 0.3, "state_names": STATES, "input_names": INPUTS}
    path = tmp_path / ("plant.npz" if kind == "npz" else "plant.mat")
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "hdf5":
        save_mat73(path, **arrays)
    elif kind == "export":
        plant = dphi.Plant(A, B, sample_time=0.3, state_names=STATES, input_names=INPUTS)
        design(plant).export(path)
    else:
        cells = {key: np.array(arrays[key], object) for key in ("state_names", "input_names")}
        savemat(path, arrays | (cells if kind == "cell" else {}))
    data = exported(dphi.Plant.from_file(path), tmp_path)
    assert (tuple(data["state_names"]), tuple(data["input_names"])) == (STATES, INPUTS)
    assert data["Ts"] == 0.3 and "output_names" not in data


@pytest.mark.parametrize(
    "names", [["one"], ["same", "same"], [1, 2], ["a", "b\n"], ["a", ""], "ab"]
)
def test_unfit_names_are_refused_as_arguments_and_passed_over_in_a_file(tmp_path, names):
    with pytest.raises(dphi.InputError, match="state_names"):
        dphi.Plant(A, B, state_names=names)
    np.savez(tmp_path / "plant.npz", A=A, B=B, state_names=names)
    assert (
        "names of the states are not used" in dphi.Plant.from_file(tmp_path / "plant.npz").notes[0]
    )


def test_a_bad_sample_time_is_refused():
    for keys in ({"sample_time": 0}, {"sample_time": np.nan}, {"sample_time": 1, "time_step": 1}):
        with pytest.raises(dphi.InputError, match="sample_time"):
            dphi.Plant(A, B, **keys)


def test_a_message_uses_the_names():
    result = design(dphi.Plant(np.diag([0.5, 1.2]), [[1], [0]], state_names=STATES))
    assert result.cause == "unstabilisable" and "state 'θ.tank' at node 1" in result.message


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_a_mat_file_has_the_node_maps_and_a_state_space_form(tmp_path, feedback, monkeypatch):
    loop = half_actuated(feedback, nodes=6)
    with (tmp_path / "k.mat").open("wb") as file:
        matlab.write(file, loop.problem, loop.on(Communicator())[1])
    data = loadmat(tmp_path / "k.mat", spmatrix=False)
    assert data["input_node"].ravel().tolist() == [100, 102, 104]
    assert data["output_node"].ravel().tolist() == [101, 103, 105]
    assert (data["state_node"].ravel() == 100 + np.arange(12) // 2).all()
    found = control.ss(*(data[f"{name}k"].toarray() for name in "ABCD"), 1)
    for z in (2, 1.5j):
        assert found(z) == pytest.approx(control.ss(*loop.controller, 1)(z), abs=1e-12)
    monkeypatch.setattr(matlab, "MOST_STATE_SPACE_TAPS", 10)
    with (tmp_path / "k.mat").open("wb") as file:
        matlab.write(file, loop.problem, loop.on(Communicator())[1])
    assert "Ak" not in loadmat(tmp_path / "k.mat")
