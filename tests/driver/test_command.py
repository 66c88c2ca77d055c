"""`dphi run` as it is typed."""

import os

import pytest

from dphi_mpi.cli.main import COMMANDS
from dphi_mpi.driver.destination import numbered_folder
from tests.driver.jobs import RING, RUN, run_here, summary

NO_MPI = {"MPI4PY_LIBMPI": os.devnull}


def test_all_ways_to_start_give_one_answer(dphi, tmp_path):
    expected = run_here(None).summary.to_record()
    ways = {
        1: dphi("run", RING, "--out", tmp_path / "1", "--ranks", 1, env=NO_MPI),
        2: dphi("run", RING, "--out", tmp_path / "2", "--ranks=2", env={"PATH": os.defpath}),
        3: dphi("run", RING, "--out", tmp_path / "3", ranks=3),
    }
    for ranks, done in ways.items():
        assert (done.returncode, done.stderr, done.stdout.count("Solved")) == (0, "", 1)
        assert "\x1b" not in done.stdout
        found = summary(tmp_path / str(ranks))
        assert found["ranks"] == len(found["traffic"]) == ranks
        for key in ("iterations", "beta", "cost"):
            assert found[key] == pytest.approx(expected[key], rel=1e-5)


def test_ranks_past_the_nodes_own_nothing(dphi, tmp_path):
    small = "plant.ring.nodes=3"
    done = dphi("run", RING, "--set", small, "--out", tmp_path, "--ranks", 4)
    assert done.returncode == 0, done.stderr
    assert [rank["nodes"] for rank in summary(tmp_path)["traffic"]] == [1, 1, 1, 0]
    assert summary(tmp_path)["cost"] == pytest.approx(run_here(None, small).summary.cost)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--set", "horizon=0", "--ranks", 2], "horizon"),
        (["--resum", "--ranks", 2], "unrecognized arguments"),
        (["--ranks", 0], "at least 1"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(dphi, tmp_path, words, complaint):
    done = dphi("run", RING, *words, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert sum(complaint in line for line in done.stderr.splitlines()) == 1
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["run", "verify", "bogus"])
def test_a_usage_error_under_a_launcher_is_printed_once(dphi, name):
    done = dphi(name, ranks=2)
    assert (done.returncode, done.stderr.lower().count("usage:")) == (2, 1)


def test_help_lists_every_command(dphi):
    listed = {line.split()[0] for line in dphi("--help").stdout.splitlines() if line.strip()}
    assert listed >= {"run", *COMMANDS}


def test_ranks_must_agree_with_the_launcher(dphi, tmp_path):
    done = dphi("run", RING, "--ranks", 3, ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("already started 2 ranks")) == (2, 1)


def test_the_parent_of_the_ranks_loads_no_library(on_ranks):
    source = """
    import sys
    from dphi_mpi.cli import job, main

    job.spawn = lambda ranks, _: print(ranks, {"numpy", "typer", "mpi4py"} & set(sys.modules))
    main.main()
    """
    assert on_ranks(1, source, "run", RING, "--ranks", 4).stdout == "4 set()\n"


def test_blas_gets_one_thread(on_ranks, tmp_path, monkeypatch):
    source = """
    import atexit
    from threadpoolctl import threadpool_info
    from dphi_mpi.cli.main import main

    atexit.register(lambda: print({pool["num_threads"] for pool in threadpool_info()}))
    main()
    """
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    assert on_ranks(1, source, "run", RING, cwd=tmp_path).stdout.endswith("\n{1}\n")
    assert summary(tmp_path / "out/ring")["status"] == "solved"


def test_a_closed_pipe_does_not_lose_the_run(start, tmp_path):
    job = start([*RUN, "--out", tmp_path], env={"PYTHONIOENCODING": "ascii"})
    job.stdout.close()
    assert (job.wait(300), job.stderr.read()) == (0, "")
    assert summary(tmp_path)["status"] == "solved"


def test_the_default_folder_is_new_unless_one_is_resumed(tmp_path):
    picks = [
        numbered_folder(tmp_path / "out" / "ring", latest) for latest in (True, False, False, True)
    ]
    assert [path.name for path in picks] == ["ring", "ring.2", "ring.3", "ring.3"]
