"""`dphi run PLANT` and `synthesize(plant)`."""

import numpy as np
import pytest
import scipy.io

import dphi_mpi
from dphi_mpi.cli.bundled import examples_folder
from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.console import Console
from tests.driver.jobs import summary

A = 0.9 * np.eye(3) + 0.3 * np.eye(3, k=1) + 0.2 * np.eye(3, k=-1)
B = np.eye(3)[:, ::2]
GRID = examples_folder() / "two_areas.m"


@pytest.fixture
def plant_file(tmp_path):
    np.savez(tmp_path / "my plant.npz", A=A, B=B)
    return tmp_path / "my plant.npz"


def choices(settings):
    uncertainty, algorithm = settings.uncertainty, settings.algorithm
    return (
        f"{settings.locality.containment} {uncertainty.criterion} {uncertainty.channels} "
        f"{algorithm.method} {algorithm.cost_slack}"
    )


def test_a_plant_file_gives_a_controller_and_a_config_that_gives_it_again(dphi, tmp_path):
    scipy.io.savemat(tmp_path / "chain.mat", {"A": A, "B": B})
    first = dphi("run", "chain.mat", "--ranks", 2, cwd=tmp_path)
    assert first.returncode == 0, first.stderr
    assert first.stdout.count("locality.containment: approximate") == 1
    assert "every actuator" in first.stdout
    folder = tmp_path / "out" / "chain"
    assert dphi("run", folder / "config.yaml", "--out", tmp_path / "again").returncode == 0
    stored, again = summary(folder), summary(tmp_path / "again")
    assert again["config"] == stored["config"]
    assert stored["central_cost"] < stored["cost"] <= 1.1 * stored["history"][0]["cost"]
    assert stored["beta"] < stored["history"][0]["beta"]
    result = dphi_mpi.synthesize(dphi_mpi.Plant(A, B))
    assert result.summary["settings"] == again["settings"]
    assert (result.beta, result.cost) == pytest.approx((again["beta"], again["cost"]), rel=1e-3)


@pytest.mark.parametrize(
    ("override", "keywords", "expected"),
    [
        ("horizon=7", {"horizon": 7}, "approximate l1 inputs best-cost 0.1"),
        ("uncertainty.criterion=nu", {"criterion": "nu"}, "approximate nu inputs best-cost 0.1"),
        ("locality.containment=exact", {"containment": "exact"}, "exact l1 inputs best-cost 0.1"),
        (
            "algorithm.method=minimize",
            {"method": "minimize"},
            "approximate l1 inputs minimize None",
        ),
        ("algorithm.beta_max=2", {"beta_max": 2}, "approximate l1 inputs best-cost None"),
        ("uncertainty.state=1", {"Hx": 1}, "approximate l1 states best-cost 0.1"),
        (
            "feedback=full-control",
            {"feedback": "full-control"},
            "approximate l1 sensors best-cost 0.1",
        ),
    ],
)
def test_what_the_user_gives_replaces_a_choice(
    plant_file, override, keywords, expected, monkeypatch
):
    assert choices(load_config(plant_file, [override]).settings) == expected

    def stop(specification, *_, **__):
        raise StopIteration(choices(specification.settings))

    monkeypatch.setattr("dphi_mpi.api.synthesis.run", stop)
    with pytest.raises(StopIteration, match=expected):
        dphi_mpi.synthesize(dphi_mpi.Plant(A, B), **keywords)


def test_a_call_that_was_complete_in_the_first_release_chooses_nothing():
    result = dphi_mpi.synthesize(dphi_mpi.Plant(A, np.eye(3)), horizon=3, hops=1, criterion="nu")
    assert choices(result._part.problem.settings) == "exact nu states minimize None"


def test_a_grid_is_controlled_at_its_generators_against_its_lines():
    grid = load_config(GRID)
    assert grid.plant.matpower.actuators == "generators"
    assert choices(grid.settings) == "approximate l1 lines best-cost 0.1"
    assert load_config(GRID, ["plant.matpower.actuators=all"]).plant.matpower.actuators == "all"
    plant = dphi_mpi.Plant.from_matpower(GRID)
    result = dphi_mpi.synthesize(plant, hops=1, horizon=4, method="nominal")
    assert result.summary["settings"]["uncertainty"]["channels"] == "lines"


def test_the_saved_config_has_the_overrides_and_never_replaces_an_edited_one(plant_file, tmp_path):
    changed = load_config(plant_file, ["plant.file.time_step=0.1", "locality.hops=2"])
    (tmp_path / "config.yaml").write_text("mine")
    for _ in range(2):
        changed.first_run.announce(Console(False, 0), tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine"
    assert not (tmp_path / "config.3.yaml").exists()
    again = load_config(tmp_path / "config.2.yaml")
    assert (again.config(), again.auto) == (changed.config(), ("horizon",))


def test_a_missing_plant_is_named(tmp_path):
    with pytest.raises(dphi_mpi.InputError, match=r"there is no file .*absent\.mat"):
        load_config(tmp_path / "absent.mat")
