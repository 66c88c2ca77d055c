"""Pickles and deep copies of what the API returns."""

import copy
import pickle
import shutil
from dataclasses import fields, replace

import numpy as np
import pytest

import dphi_mpi as dphi
from dphi_mpi.api.share import in_memory

SMALL = {"horizon": 6, "hops": 2, "criterion": "nu", "Hu": 1}
COPIES = pytest.mark.parametrize(
    "copied", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy], ids=["pickle", "deepcopy"]
)


@pytest.fixture(scope="module")
def result():
    return dphi.synthesize(dphi.Plant.ring(), **SMALL, method="best-margin")


@COPIES
def test_a_copy_of_a_result_is_all_of_it(result, copied, dphi, tmp_path):
    twin = copied(result)
    assert (twin.summary, twin.verdict) == (result.summary, result.verdict)
    assert (twin.taps("uw")[2] != result.taps("uw")[2]).nnz == 0
    assert np.array_equal(copied(twin.simulate(steps=4)).x, result.simulate(steps=4).x)
    twin.save(tmp_path)
    done = dphi("verify", tmp_path)
    assert (done.returncode, "lower bound" in done.stdout) == (0, True)


@COPIES
def test_a_copy_of_a_controller_keeps_its_memory_and_runs_by_itself(result, copied):
    controller, y = result.controller(), np.arange(10.0)
    first = controller.step(y)
    twin = copied(controller)
    second = twin.step(y)
    twin.reset()
    assert np.array_equal(controller.step(y), second)
    assert np.array_equal(twin.step(y), first) and not np.allclose(first, second)
    assert (twin.state_space()[0] != controller.state_space()[0]).nnz == 0


@pytest.mark.parametrize("containment", ["exact", "approximate"])
def test_an_output_feedback_pickles(containment):
    plant = dphi.Plant(0.5 * np.eye(3) + 0.2 * np.eye(3, k=1), np.eye(3))
    options = {"feedback": "output", "containment": containment, "method": "nominal"}
    result, y = dphi.synthesize(plant, **SMALL, **options), np.arange(3.0)
    controller, twin = result.controller(), pickle.loads(pickle.dumps(result)).controller()
    for _ in range(3):
        assert np.array_equal(u := controller.step(y), twin.step(y))
        twin = pickle.loads(pickle.dumps(twin))
    assert u.any()


def test_every_field_of_a_design_comes_along(result):
    design = replace(result._design, observer=lambda: iter(result._design.pieces()))
    twin = pickle.loads(pickle.dumps(in_memory(design)))
    for field in fields(design):
        ours, theirs = (getattr(each, field.name) for each in (design, twin))
        if callable(ours):
            ours, theirs = list(ours()), list(theirs())
        np.testing.assert_equal(*(getattr(each, "__dict__", each) for each in (ours, theirs)))


@COPIES
def test_plants_errors_and_results_without_a_controller(copied, tmp_path):
    for plant in (dphi.Plant.ring(), dphi.Plant.tiled_ring(20), dphi.Plant([[2.0]], [[0.0]])):
        assert (copied(plant).A != plant.A).nnz == 0
    refused = dphi.synthesize(plant, **SMALL)
    assert (copied(refused).status, copied(refused).cause) == ("infeasible", refused.cause)
    with pytest.raises(dphi.InputError) as caught:
        dphi.synthesize(plant, **SMALL | {"horizon": 0})
    assert repr(copied(caught.value)) == repr(caught.value)


def test_a_pickle_needs_no_folder(result, tmp_path):
    result.save(tmp_path / "out")
    data = pickle.dumps(dphi.load(tmp_path / "out"))
    shutil.rmtree(tmp_path / "out")
    assert (pickle.loads(data).taps("xw")[2] != result.taps("xw")[2]).nnz == 0


ON_RANKS = """
    import copy, pickle, sys
    from pathlib import Path
    import numpy as np
    import dphi_mpi as dphi

    whole, shared = pickle.loads(Path(sys.argv[1], "pickle").read_bytes()), dphi.load(sys.argv[1])
    y, controller = np.arange(10.0), shared.controller()
    for each in (shared, controller):
        try:
            pickle.dumps(each)
        except dphi.InputError as error:
            print(error)
    expected = copy.deepcopy(shared).taps("uw")[1] @ y
    assert np.allclose(copy.copy(shared).taps("uw")[1] @ y, expected)
    assert np.allclose(copy.deepcopy(controller).step(y), expected)
    assert np.allclose(controller.step(y), expected)
    if dphi.rank() == 1:
        assert np.allclose(whole.taps("uw")[1] @ y, expected)
        assert np.allclose(whole.controller().step(y), expected)
"""


def test_a_share_is_not_pickled_and_a_whole_result_stays_whole(result, on_ranks, tmp_path):
    result.save(tmp_path)
    (tmp_path / "pickle").write_bytes(pickle.dumps(result))
    assert on_ranks(2, ON_RANKS, tmp_path).stdout.count("holds only its share") == 4
