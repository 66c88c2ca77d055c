"""Whether a plant is in continuous or in discrete time."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp

import dphi_mpi as dphi

A, B = np.array([[0.0, 1], [-2, -0.3]]), np.eye(2)


@pytest.fixture(params=["npz", "mat", "struct"])
def stored(request, tmp_path):
    def read(ts, **options):
        variables = {"A": A, "B": B, "Ts": ts}
        if request.param == "npz":
            np.savez(path := tmp_path / "plant.npz", **variables)
        else:
            content = {"sys": variables} if request.param == "struct" else variables
            scipy.io.savemat(path := tmp_path / "plant.mat", content)
        return dphi.Plant.from_file(path, **options)

    return read


def test_a_ts_of_zero_needs_a_time_step(stored):
    with pytest.raises(dphi.InputError, match=r"Ts is 0.*needs a time_step"):
        stored(0.0)
    assert stored(0, time_step=0.1).A.toarray() == pytest.approx(np.eye(2) + 0.1 * A)


@pytest.mark.parametrize("ts", [0.5, -1])
def test_a_ts_of_a_discrete_plant_refuses_a_time_step(stored, ts):
    with pytest.raises(dphi.InputError, match="discrete time already"):
        stored(ts, time_step=0.1)
    assert (stored(ts).A.toarray().tolist(), stored(ts).notes) == (A.tolist(), ())
    assert stored(ts, time_step=0.1, names={"Ts": "unused"}).A[0, 1] == 0.1


@pytest.mark.parametrize("ts", [[20.0, 21.0], np.nan, -5.0, "fast"])
def test_a_ts_that_is_no_sample_time_is_noted(stored, ts):
    assert "Ts is not used" in stored(ts, time_step=0.1).notes[0]
    with pytest.raises(dphi.InputError, match="Ts"):
        stored(ts, names={"Ts": "Ts"})


def test_an_open_time_base_in_python_control_may_be_either():
    system = control.ss(A, B, B, 0, None)
    plant = dphi.Plant.from_control(system)
    assert (plant.A.toarray() == A).all()
    assert "dt=None" in plant.notes[0]
    assert dphi.Plant.from_control(system, time_step=0.1).A[0, 1] == 0.1
    assert dphi.Plant.from_control(control.ss(A, B, B, 0, True)).notes == ()
    with pytest.raises(dphi.InputError, match="not in discrete time"):
        dphi.Plant.from_control(scipy.signal.StateSpace(A, B, B, 0 * B))


@pytest.mark.parametrize(
    ("a", "noted"),
    [
        (A, True),
        (np.array([[0, 1, 0], [0, 0, 1], [0, 0, -10]]), True),
        (sp.diags_array([5.0, -10, 5], offsets=[-1, 0, 1], shape=(5000, 5000)), True),
        (0.5 * A, False),
        (np.diag([-3, 1.2]), False),
        (np.zeros((2, 2)), False),
        (dphi.Plant.ring().A, False),
    ],
)
def test_a_plant_that_looks_continuous_gets_a_note(a, noted):
    b = sp.eye_array(a.shape[0])
    assert ["give a time_step" in note for note in dphi.Plant(a, b).notes] == [True] * noted
    assert "looks like" not in "".join(dphi.Plant(a, b, time_step=0.01).notes)
