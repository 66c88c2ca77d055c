"""Format numbers, optional keys, and config keys that are added after a release."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

import dphi_mpi
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.settings import Locality, Section, Settings
from dphi_mpi.results import formats, store_plant
from dphi_mpi.results.store import open_result
from tests.against_central import plants
from tests.driver.jobs import run_here, summary

RELEASED = Path(__file__).parents[1] / "release" / "folders" / "format-1"


class LaterLocality(Locality, frozen=True):
    leak: float = 0.0


class LaterSection(Section, frozen=True):
    points: int = 5


class LaterSettings(Settings, frozen=True, kw_only=True):
    locality: LaterLocality
    frontier: LaterSection = msgspec.field(default_factory=LaterSection)
    advice: LaterSection | None = None


class LaterFacts(store_plant._Facts, frozen=True):
    settings: LaterSettings


@pytest.mark.parametrize("name", ["state", "output", "best-margin", "interrupted"])
def test_a_released_summary_is_saved_again_with_all_its_keys_in_order(tmp_path, name):
    old = shutil.copytree(RELEASED / name, tmp_path / "old")
    before = summary(old) | {"reviewed": {"by": ["someone"]}}
    (old / "summary.json").write_text(json.dumps(before))
    dphi_mpi.load(old).save(tmp_path / "new")
    after = summary(tmp_path / "new")
    folders = {key: after[key] for key in ("plant_folder", "design_folder")}
    assert (after.pop("cause"), after.pop("advice")) == (None, {})
    sizes = before["settings"]["locality"]["hops"], before["settings"]["horizon"]
    assert (after.pop("central_cost"), after.pop("hops"), after.pop("horizon")) == (None, *sizes)
    assert json.dumps(after) == json.dumps(before | folders)


@pytest.mark.parametrize(("horizon", "number"), [(10, 1), (11, 2)])
def test_the_format_follows_the_result(tmp_path, monkeypatch, horizon, number):
    second = formats.Format(2, needed_by=lambda problem, design: problem.settings.horizon == 11)
    monkeypatch.setattr(formats, "FORMATS", (formats.FORMATS[0], second))
    run_here(tmp_path, f"horizon={horizon}", "algorithm.max_iterations=2")  # ends unfinished
    assert open_result(tmp_path).summary.format == number
    assert summary(tmp_path, "checkpoint.json")["format"] == number


def test_a_later_key_is_stored_only_when_set_and_is_compared_on_resume(tmp_path, monkeypatch):
    problem, comm = plants.problem(plants.chain()), Communicator()
    today = formats.stored_settings(problem.settings)
    monkeypatch.setattr(store_plant, "_Facts", LaterFacts)

    def later(**keys):
        settings = msgspec.convert(today | keys, LaterSettings)
        return distribute(replace(problem, settings=settings), comm)

    def written(part):
        name = store_plant.write_plant(tmp_path, part, comm)
        record = summary(tmp_path / name, "index.json")["facts"]["settings"]
        return record, store_plant.StoredPlant(tmp_path, name)

    record, plain = written(later())
    assert (record, plain.changes(later())) == (today, [])
    for keys, key in (
        ({"locality": today["locality"] | {"leak": 0.1}}, "locality.leak"),
        ({"frontier": {"points": 7}}, "frontier.points"),
        ({"advice": {}}, "advice.points"),
    ):
        record, changed = written(later(**keys))
        assert (record, changed.changes(later(**keys))) == (today | keys, [])
        for changes in (plain.changes(later(**keys)), changed.changes(later())):
            assert [change.split()[0] for change in changes] == [key]
