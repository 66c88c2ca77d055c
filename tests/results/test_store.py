import json
import shutil

import numpy as np
import pytest

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store import open_result
from dphi_mpi.results.store_plant import StoredPlant, write_plant
from tests.results import stored

SOURCES = stored.sources()
ROUND_TRIP = """
import sys
from pathlib import Path
from dphi_mpi.network.launch import world
from dphi_mpi.network.partition import distribute
from dphi_mpi.results.store import open_result
from tests.results import stored

comm, root = world(), Path(sys.argv[1])
for name, source in stored.sources().items():
    stored.save(root / f"{name} from {comm.size}", source, comm)
    for folder in sorted(root.glob(f"{name} from *")):
        result = open_result(folder)
        part = result.part(comm)
        stored.assert_same_design(result.design(part), stored.made_up(part))
        assert result.plant.changes(distribute(source, comm)) == []
"""


@pytest.fixture
def folder(tmp_path):
    stored.save(tmp_path / "résultat 1", SOURCES["state"], Communicator())
    return tmp_path / "résultat 1"


def load(folder):
    result = open_result(folder)
    return result.design(result.part(Communicator()))


def test_any_number_of_ranks_reads_what_another_wrote(on_ranks, tmp_path):
    for ranks in (1, 10, 3):  # ten ranks are more than three of the plants have nodes
        on_ranks(ranks, ROUND_TRIP, tmp_path)
    for name, source in SOURCES.items():
        whole = distribute(source, Communicator())
        for ranks in (1, 10, 3):
            result = open_result(tmp_path / f"{name} from {ranks}")
            stored.assert_same_problem(result.problem(), whole.problem)
            stored.assert_same_design(result.design(whole), stored.made_up(whole))


def test_a_window_of_a_stored_ring_is_that_of_the_ring(tmp_path):
    ring, nodes = SOURCES["ring"], np.array([0, 1, 2, 14, 28, 29])
    name = write_plant(tmp_path, distribute(ring, Communicator()), Communicator(), ring=True)
    stored.assert_same_problem(StoredPlant(tmp_path, name).window(nodes), ring.window(nodes))


def test_the_arrays_open_with_numpy_alone(folder):
    files = list(folder.glob("*/*.npz"))
    assert len(files) == 2
    for path in files:
        with np.load(path, allow_pickle=False) as arrays:
            assert {arrays[name].dtype.kind for name in arrays} == {"i", "f"}


@pytest.mark.parametrize("pattern", ["summary.json", "*/index.json", "*/rank-0.npz"])
@pytest.mark.parametrize("harm", ["missing", "damaged"])
def test_a_missing_or_short_file_is_named(folder, pattern, harm):
    for path in list(folder.glob(pattern)):
        whole = path.read_bytes()
        path.unlink() if harm == "missing" else path.write_bytes(whole[: len(whole) // 2])
        with pytest.raises(InputError, match=path.name):
            open_result(folder)
        path.write_bytes(whole)


@pytest.mark.parametrize("kind", ["plant", "design"])
def test_no_flipped_bit_changes_what_is_loaded_unnoticed(folder, kind):
    (path,) = folder.glob(f"{kind}-*/rank-0.npz")
    whole, draw, noticed = path.read_bytes(), np.random.default_rng(0), 0
    part = distribute(SOURCES["state"], Communicator())
    for place in draw.integers(len(whole), size=60):
        harmed = bytearray(whole)
        harmed[place] ^= 1 << draw.integers(8)
        path.write_bytes(harmed)
        try:
            result = open_result(folder)
            problem, design = result.problem(), result.design(part)
        except InputError as error:
            assert f"{path} is damaged" in str(error)
            noticed += 1
        else:  # the bit was one of a time stamp, or the like
            stored.assert_same_problem(problem, part.problem)
            stored.assert_same_design(design, stored.made_up(part))
    assert noticed > 30


def test_a_part_of_another_result_is_noticed(folder, tmp_path):
    stored.save(tmp_path / "other", SOURCES["state"], Communicator(), seed=1)
    shutil.copy(*tmp_path.glob("other/design-*/rank-0.npz"), *folder.glob("design-*/rank-0.npz"))
    with pytest.raises(InputError, match="not the file that was saved"):
        load(folder)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"format": 99}, "later release"),
        ({"format": None}, "not written by dphi"),
        ({"beta": "2.5"}, "damaged.*beta"),
        ({"design_folder": "../elsewhere"}, "damaged.*design_folder"),
    ],
)
def test_a_summary_that_cannot_be_used_is_refused(folder, change, complaint):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change))
    with pytest.raises(InputError, match=complaint):
        open_result(folder)


def test_saving_replaces_a_result_only_when_told_to_and_leaves_other_files(folder):
    (folder / "design-notes").mkdir()
    with pytest.raises(InputError, match="already holds a result"):
        stored.save(folder, SOURCES["state"], Communicator(), seed=1)
    assert load(folder).beta == 2.5
    stored.save(folder, SOURCES["state"], Communicator(), seed=1, overwrite=True)
    assert load(folder).beta == 3.5
    assert len(list(folder.glob("*/rank-0.npz"))) == 2
    assert (folder / "design-notes").is_dir()
