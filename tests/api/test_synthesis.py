import inspect
import subprocess
import sys

import msgspec
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import dphi_mpi as dphi
from dphi_mpi.api.synthesis import SECTIONS
from dphi_mpi.plants import sources
from dphi_mpi.problem.settings import ARRAY_KEYS, Settings

BRIEF = {"horizon": 5, "hops": 2, "criterion": "nu", "method": "nominal"}


def test_importing_the_package_loads_no_numpy():
    script = "import sys, dphi_mpi; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_public_name_loads_and_is_documented(pytestconfig):
    reference = (pytestconfig.rootpath / "docs" / "api.md").read_text(encoding="utf-8")
    for name in dphi.__all__:
        assert getattr(dphi, name).__doc__
        assert f"`{name}" in reference
    for keyword in list(inspect.signature(dphi.synthesize).parameters)[1:]:
        assert f"`{keyword}`" in reference
    with pytest.raises(AttributeError, match="synthesise"):
        dphi.synthesise  # noqa: B018


def test_every_config_key_has_a_keyword_with_its_default():
    keywords = inspect.signature(dphi.synthesize).parameters
    name_of = {(section, key): key for section, keys in SECTIONS.items() for key in keys}
    name_of |= {place: name for name, place in ARRAY_KEYS.items()}
    for section in msgspec.structs.fields(Settings):
        if section.name in keywords:
            continue
        for key in msgspec.structs.fields(section.type):
            default = keywords[name_of[section.name, key.name]].default
            assert default in ((None,) if key.required else (None, key.default))
    makers = {
        sources.Ring: dphi.Plant.ring,
        sources.TiledRing: dphi.Plant.tiled_ring,
        sources.PlantFile: dphi.Plant.from_file,
        sources.Matpower: dphi.Plant.from_matpower,
    }
    assert len(makers) == len(sources.PlantChoice.__struct_fields__)
    for kind, maker in makers.items():
        assert set(kind.__struct_fields__) <= set(inspect.signature(maker).parameters)


def test_the_papers_ring():
    result = dphi.synthesize(dphi.Plant.ring(), horizon=30, hops=2, criterion="nu", Qu=50, Hu=1)
    assert result.status == "solved"
    assert result.history[0] == pytest.approx((3.39397, 1124.6507), rel=1e-3)
    assert result.history[-1] == (result.beta, result.cost)
    assert result.beta == pytest.approx(1 / result.margin)
    assert result.beta <= 1.01 * 2.544

    x, u = (np.array([tap.toarray() for tap in result.taps(block)]) for block in ("xw", "uw"))
    d = result.scaling()
    assert (x**2).sum() + 50 * (u**2).sum() == pytest.approx(result.cost)
    assert (d[:, None] * abs(x + u).sum(axis=0) / d).max() == pytest.approx(result.beta)


def test_a_weight_may_be_a_number_a_vector_a_matrix_or_a_file(tmp_path):
    np.savez(tmp_path / "weights.npz", R=np.full(10, 3.0))
    forms = [3, np.float32(3), [3] * 10, 3 * np.eye(10), 3 * sp.eye(10)]
    forms.append({"file": tmp_path / "weights.npz", "name": "R"})
    plant = dphi.Plant.tiled_ring(10)
    results = [dphi.synthesize(plant, **BRIEF, Qu=form, Hu=form) for form in forms]
    for result in results:
        assert result.history[0] == pytest.approx(results[0].history[0], rel=1e-3)
    assert results[0].cost > 1.5 * dphi.synthesize(plant, **BRIEF).cost
    assert "array" in results[2].summary["config"]["performance"]["input"]["file"]


def test_a_plant_from_a_file_or_a_grid(tmp_path, pytestconfig):
    a, b = np.array([[0, 1], [2.0, 0]]), np.array([[0], [1.0]])
    scipy.io.savemat(tmp_path / "p.mat", {"F": a, "G": b, "D": [[1], [0]], "state_node": [4, 4]})
    plant = dphi.Plant.from_file(tmp_path / "p.mat", time_step=0.1, names={"A": "F", "B": "G"})
    assert np.allclose(plant.A.toarray(), np.eye(2) + 0.1 * a)
    assert plant.state_node.tolist() == [4, 4]
    assert "Discretised" in plant.notes[0]
    assert dphi.synthesize(plant, **BRIEF).status == "solved"
    with pytest.raises(dphi.InputError, match="D is not zero"):
        dphi.synthesize(plant, **BRIEF, feedback="output")

    grid = dphi.Plant.from_matpower(pytestconfig.rootpath / "configs" / "two_areas.m")
    lines = dphi.synthesize(grid, **BRIEF | {"criterion": "l1"}, channels="lines")
    assert "every line's stiffness" in lines.verdict


def test_a_loaded_result_equals_the_saved_one_and_outlives_its_folder(tmp_path):
    result = dphi.synthesize(dphi.Plant.ring(), **BRIEF, Qx=np.arange(1, 11))
    result.save(tmp_path)
    with pytest.raises(dphi.InputError, match="already holds a result"):
        result.save(tmp_path)
    loaded = dphi.load(tmp_path)
    loaded.save(tmp_path, overwrite=True)
    assert (repr(loaded), loaded.history) == (repr(result), result.history)
    assert np.array_equal(loaded.simulate("noise").x, result.simulate("noise").x)


def test_a_result_without_a_controller_says_why(tmp_path):
    result = dphi.synthesize(dphi.Plant.ring(), **BRIEF | {"hops": 0}, out=tmp_path)
    for each in (result, dphi.load(tmp_path)):
        assert (each.status, each.beta, each.margin, each.cost) == ("infeasible", None, None, None)
        for call in (each.controller, each.scaling, each.simulate):
            with pytest.raises(dphi.InputError, match=r"no controller\. Infeasible"):
                call()


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"hops": -1}, "locality.hops: must be at least 0"),
        ({"criterion": "l2"}, "uncertainty.criterion"),
        ({"Qu": [1, 2]}, "performance.input: Qu"),
        ({"Qx": -np.ones(10)}, "Qx"),
        ({"Hu": "much"}, "uncertainty.input: expected a finite number"),
        ({"limits": {"horizon": 2}}, "limits.horizon"),
        ({"extension": print}, 'backend="cvxpy"'),
        ({"resume": True}, "folder"),
    ],
)
def test_bad_input_is_named(keywords, said):
    with pytest.raises(dphi.InputError, match=said):
        dphi.synthesize(dphi.Plant.ring(), **BRIEF | keywords)


def test_what_is_no_plant_is_refused(tmp_path):
    for make, said in (
        (lambda: dphi.synthesize(np.eye(2), **BRIEF), "expected a Plant"),
        (lambda: dphi.Plant.from_file(tmp_path / "none.mat"), "there is no file"),
        (lambda: dphi.Plant.ring(0), "ring.nodes"),
        (lambda: dphi.Plant(np.eye(2), np.eye(2), time_step="0.1 s"), "time_step"),
    ):
        with pytest.raises(dphi.InputError, match=said):
            make()
