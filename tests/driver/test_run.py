"""Statuses, exit codes, output, and what a run does to its folder."""

import errno
import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
import yaml

from dphi_mpi.driver import attempt, console
from dphi_mpi.driver.observer import RunObserver
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store import open_result
from dphi_mpi.results.store_folder import claim
from dphi_mpi.results.verify import check
from tests.driver.jobs import RING, run_here, summary

NOMINAL = "algorithm.method=nominal"


def at_iteration(monkeypatch, number, action):
    iterated = RunObserver.iterated

    def rigged(self, progress):
        if len(progress.history) == number:
            action()
        iterated(self, progress)

    monkeypatch.setattr(RunObserver, "iterated", rigged)


def interrupted(out, monkeypatch, *overrides, **options):
    with monkeypatch.context() as patch:
        at_iteration(patch, 3, lambda: signal.raise_signal(signal.SIGUSR1))
        return run_here(out, *overrides, **options)


def assert_verifies(folder):
    result, comm = open_result(folder), Communicator()
    part = result.part(comm)
    assert check(part, result.design(part), comm).faults == []


@pytest.mark.parametrize(
    ("override", "status", "code", "has_controller"),
    [
        ("algorithm.beta_max=3", "solved", 0, True),
        ("algorithm.beta_max=1.1", "target-missed", 3, True),
        ("locality.hops=0", "infeasible", 3, False),
    ],
)
def test_each_status_has_its_code_and_a_summary(tmp_path, override, status, code, has_controller):
    done = run_here(tmp_path, override)
    found = summary(tmp_path)
    assert (found["status"], done.exit_code, found["format"]) == (status, code, 1)
    assert found == done.summary.to_record()
    assert found["iterations"] == len(found["history"])
    assert yaml.safe_load((tmp_path / "config.resolved.yaml").read_bytes()) == found["config"]
    assert found["versions"]["numpy"]
    assert 0 < sum(found["phases"].values()) <= found["seconds"]
    if has_controller:
        assert found["margin"] == 1 / found["beta"]
        assert_verifies(tmp_path)
    else:
        assert [found[key] for key in ("beta", "margin", "cost", "design_folder")] == [None] * 4


def test_the_output_has_a_banner_rows_progress_and_a_verdict(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(console, "_LOG_EVERY", 0)
    solve = attempt.solve

    def slow(part, comm, observer, *more):
        observer.pulse("a long step", 1, 4)
        return solve(part, comm, observer, *more)

    monkeypatch.setattr(attempt, "solve", slow)
    done = run_here(tmp_path, verbose=True)
    text = capsys.readouterr().out
    rows = [line.split() for line in text.splitlines() if line[:9].strip().isdecimal()]
    assert [float(row[1]) for row in rows] == pytest.approx(
        [step.beta for step in done.outcome.history], rel=1e-5
    )
    for expected in ("10 nodes", "a long step: 25%", "sum of the gains", str(tmp_path)):
        assert expected in text


def test_a_terminal_gets_a_bar_that_goes_away(capsys, monkeypatch):
    monkeypatch.setattr(console, "terminal_width", lambda: 80)
    monkeypatch.setenv("TERM", "xterm")
    shown = console.Console(True, 0)
    shown._spoke = shown._drew = -100
    shown.progress("[columns]", 1, 2)
    shown.say("next")
    text = capsys.readouterr().out
    assert "[columns]: 50%" in text
    assert text.endswith("\x1b[2Knext\n")


def test_a_controller_that_fails_the_check_is_not_stored(tmp_path, monkeypatch):
    solve = attempt.solve

    def boastful(*arguments):
        outcome = solve(*arguments)
        return replace(outcome, design=replace(outcome.design, beta=0.99 * outcome.design.beta))

    monkeypatch.setattr(attempt, "solve", boastful)
    done = run_here(tmp_path, NOMINAL)
    assert (done.exit_code, done.outcome.design) == (1, None)
    assert (summary(tmp_path)["status"], summary(tmp_path)["beta"]) == ("failed", None)
    assert "independent check" in done.outcome.message


def test_a_result_is_replaced_only_when_asked_and_only_by_another(tmp_path, monkeypatch):
    first = run_here(tmp_path, NOMINAL).summary.to_record()
    with pytest.raises(InputError, match=r"already holds a result.*--overwrite"):
        run_here(tmp_path)
    run_here(tmp_path, "locality.hops=0", overwrite=True)
    assert summary(tmp_path, "last-attempt.json")["status"] == "infeasible"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_iteration(patch, 2, lambda: 1 / 0)
        run_here(tmp_path, overwrite=True, checkpoint_every=0)
    assert summary(tmp_path, "last-attempt.json")["status"] == "failed"
    interrupted(tmp_path, monkeypatch, overwrite=True)
    assert summary(tmp_path) == first
    assert_verifies(tmp_path)

    second = run_here(tmp_path, resume=True).summary.to_record()
    assert summary(tmp_path) == second != first
    kept = {"summary.json", "config.resolved.yaml", second["plant_folder"], second["design_folder"]}
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == kept


def test_an_interrupted_run_is_a_result_and_goes_on(tmp_path, monkeypatch):
    before = signal.getsignal(signal.SIGUSR1)
    stopped = interrupted(tmp_path, monkeypatch)
    assert (stopped.exit_code, stopped.summary.iterations) == (128 + signal.SIGUSR1, 3)
    assert signal.getsignal(signal.SIGUSR1) == before
    assert_verifies(tmp_path)
    with pytest.raises(InputError, match=r"unfinished run.*--resume"):
        run_here(tmp_path)
    resumed, whole = run_here(tmp_path, resume=True), run_here(None)
    assert resumed.summary.iterations == whole.summary.iterations > 3
    assert resumed.summary.cost == pytest.approx(whole.summary.cost, rel=1e-6)
    assert check(resumed.part, resumed.outcome.design, Communicator()).faults == []
    assert run_here(tmp_path, resume=True).summary == resumed.summary  # nothing is left to do


def test_a_signal_that_comes_too_late_for_the_run_reaches_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr(
        attempt, "check", lambda *given: signal.raise_signal(signal.SIGUSR1) or check(*given)
    )
    seen = []
    previous = signal.signal(signal.SIGUSR1, lambda *_: seen.append(summary(tmp_path)["status"]))
    try:
        run_here(tmp_path, NOMINAL)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert seen == ["solved"]


def test_a_second_ctrl_c_in_a_script_does_not_wait(monkeypatch):
    at_iteration(monkeypatch, 1, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        run_here(None)


def test_an_interrupted_run_is_on_disk_before_its_check(tmp_path, monkeypatch):
    def watched(*arguments):
        seen.extend([summary(tmp_path), summary(tmp_path, "checkpoint.json")])
        return check(*arguments)

    seen = []
    monkeypatch.setattr(attempt, "check", watched)
    interrupted(tmp_path, monkeypatch)
    assert (seen[0]["status"], seen[0]["beta"], len(seen[1]["history"])) == ("interrupted", None, 3)


@pytest.mark.parametrize(
    ("override", "change"),
    [
        ("horizon=11", "horizon was 10 and is now 11"),
        ("uncertainty.criterion=linf", "uncertainty.criterion was nu and is now linf"),
        ("plant.ring.seed=1", "the matrix A has changed"),
        ("plant.ring.nodes=11", "had 10 nodes and now has 11"),
    ],
)
def test_resuming_a_changed_problem_is_refused(tmp_path, monkeypatch, override, change):
    interrupted(tmp_path, monkeypatch)
    with pytest.raises(InputError, match=change):
        run_here(tmp_path, override, resume=True)
    assert run_here(tmp_path, "solver.max_rounds=30000", resume=True).exit_code == 0
    with pytest.raises(InputError, match=change):
        run_here(tmp_path, override, resume=True)


def test_a_quick_run_takes_no_checkpoint(tmp_path, monkeypatch):
    seen = []
    at_iteration(monkeypatch, 3, lambda: seen.append((tmp_path / "checkpoint.json").exists()))
    run_here(tmp_path)
    run_here(tmp_path, overwrite=True, checkpoint_every=0)
    assert seen == [False, True]


def test_a_folder_in_use_is_refused(tmp_path):
    with claim(tmp_path, Communicator()), pytest.raises(InputError, match="in use by another run"):
        run_here(tmp_path, overwrite=True)


def test_an_unwritable_folder_is_found_before_the_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(attempt, "solve", None)
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="cannot hold the result"):
            run_here(out)


def test_a_write_that_fails_at_any_point_leaves_a_whole_checkpoint(tmp_path, monkeypatch):
    fsync, expected = os.fsync, run_here(None).summary

    def fail_after(count):
        calls = iter(range(count))

        def rigged(handle):
            if next(calls, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            fsync(handle)

        monkeypatch.setattr(os, "fsync", rigged)

    for count in range(5):
        out = tmp_path / str(count)
        at_iteration(monkeypatch, 3, lambda count=count: fail_after(count))
        done = run_here(out, checkpoint_every=0)
        monkeypatch.undo()
        assert (done.exit_code, "No space left" in done.outcome.message) == (1, True)
        assert len(summary(out, "checkpoint.json")["history"]) in (2, 3)
        assert run_here(out, resume=True).summary.cost == pytest.approx(expected.cost)


FULL_DISK = """
set -e
mount -t tmpfs -o size=1m tmpfs "$1"
trap 'cp -r "$1/out" "$2"' EXIT
"$3" -m tests.driver.rigged fill-disk run "$4" --out "$1/out" --checkpoint-every 0
"""


def test_a_disk_that_really_fills_up(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    if sys.platform != "linux" or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    (disk := tmp_path / "disk").mkdir()
    words = [*private, "sh", "-c", FULL_DISK, "sh", disk, tmp_path / "copy", sys.executable, RING]
    done = subprocess.run(words, capture_output=True, text=True, cwd=RING.parents[2], timeout=300)
    assert (done.returncode, done.stderr) == (1, "")
    assert "no new checkpoint: No space left" in done.stdout
    resumed = run_here(tmp_path / "copy", resume=True)
    assert resumed.summary.cost == pytest.approx(run_here(None).summary.cost)
