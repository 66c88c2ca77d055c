"""The methods with several stages go on from a checkpoint in any stage, on any number of ranks."""

import json
import shutil
from collections import defaultdict

import pytest

from dphi_mpi.driver.observer import RunObserver
from tests.driver.jobs import RING, run_here, summary


def case(method, criterion, *more):
    return ["horizon=8", f"algorithm.method={method}", f"uncertainty.criterion={criterion}", *more]


SMALL = ["plant.ring.nodes=5", "plant.ring.spectral_radius=1.2", "horizon=3", "locality.hops=1"]
OUTPUT = ["feedback=output", "plant.ring.nodes=4", "plant.ring.spectral_radius=1.2", "horizon=4"]
OUTPUT += ["performance.input=1", "algorithm.beta_step=0.2"]
CASES = {
    "margin nu": (case("best-margin", "nu"), {"margin", "barrier"}),
    "margin l1": (case("best-margin", "l1"), {"margin", "barrier"}),
    "cost": (case("best-cost", "linf", "algorithm.beta_max=4.5"), {"margin", "barrier"}),
    "gain by columns": (
        case("robust-performance", "linf", "uncertainty.size=0.18", "performance.norm=linf"),
        {"margin", "columns"},
    ),
    "gain by rows": (
        case("robust-performance", "l1", "uncertainty.size=0.1", "performance.norm=l1", *SMALL),
        {"margin", "competing", "rows"},
    ),
    "coupled margin": (
        case("best-margin", "nu", "algorithm.max_iterations=8", *OUTPUT),
        {"algorithm 1", "shrinking steps"},
    ),
    "coupled cost": (
        case("best-cost", "nu", "algorithm.beta_max=1.8", *OUTPUT),
        {"algorithm 1", "descent"},
    ),
}


def with_every_checkpoint(folder, monkeypatch, overrides):
    """An uninterrupted run's summary, and by stage, a copy of its folder at each checkpoint."""
    save, copies = RunObserver.save, defaultdict(list)

    def save_and_copy(self):
        if self.unsaved:
            save(self)
            stage = summary(folder / "whole", "checkpoint.json")["bookmark"]["stage"]
            copy = folder / f"{stage} {len(copies[stage])}"
            copies[stage].append(shutil.copytree(folder / "whole", copy))
            (copy / ".owner").unlink()

    with monkeypatch.context() as patch:
        patch.setattr(RunObserver, "save", save_and_copy)
        run_here(folder / "whole", *overrides, checkpoint_every=0)
    return summary(folder / "whole"), copies


def assert_same_end(found, expected):
    for key in ("status", "message", "limiting_nodes"):
        assert found[key] == expected[key]
    for key in ("beta", "cost", "worst_gain", "beta_lower_bound"):
        assert found[key] == (expected[key] and pytest.approx(expected[key], rel=1e-3))


@pytest.mark.parametrize("name", CASES)
def test_a_run_goes_on_from_the_middle_of_each_stage(tmp_path, monkeypatch, name):
    overrides, stages = CASES[name]
    expected, copies = with_every_checkpoint(tmp_path, monkeypatch, overrides)
    assert set(copies) == stages
    bookmarked, order, seen = RunObserver.bookmarked, list(copies), []

    def watched(self, progress):
        seen.append(progress.bookmark.stage)
        bookmarked(self, progress)

    monkeypatch.setattr(RunObserver, "bookmarked", watched)
    for stage, folders in copies.items():
        folder = folders[len(folders) // 2]
        done = len(summary(folder, "checkpoint.json")["history"])
        seen.clear()
        run_here(folder, *overrides, resume=True)
        found = summary(folder)
        assert_same_end(found, expected)
        assert not set(seen) & set(order[: order.index(stage)])
        assert found["history"][: done - 1] == expected["history"][: done - 1]
        assert found["iterations"] <= expected["iterations"] + 3
        if found["status"] == "solved":
            assert sum(path.is_dir() for path in folder.iterdir()) == 2


@pytest.mark.parametrize(("name", "stage"), [("margin nu", "barrier"), ("gain by rows", "rows")])
def test_a_stage_goes_on_with_other_numbers_of_ranks(dphi, tmp_path, monkeypatch, name, stage):
    overrides, _ = CASES[name]
    expected, copies = with_every_checkpoint(tmp_path, monkeypatch, overrides)
    folder = copies[stage][-4]
    words = ["run", RING, "--out", folder, "--resume", *(f"--set={each}" for each in overrides)]
    limit = len(summary(folder, "checkpoint.json")["history"]) + 1
    dphi(*words, f"--set=algorithm.max_iterations={limit}", ranks=2)
    assert summary(folder)["ranks"] == 2
    run_here(folder, *overrides, resume=True)
    assert_same_end(summary(folder), expected)


def test_a_checkpoint_without_a_bookmark_starts_again(tmp_path, monkeypatch):
    overrides, _ = CASES["margin nu"]
    expected, copies = with_every_checkpoint(tmp_path, monkeypatch, overrides)
    folder = copies["barrier"][3]
    checkpoint = summary(folder, "checkpoint.json")
    del checkpoint["bookmark"]
    (folder / "checkpoint.json").write_text(json.dumps(checkpoint))
    run_here(folder, *overrides, resume=True)
    assert summary(folder)["history"] == expected["history"]
