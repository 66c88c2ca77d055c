import os

import pytest

from dphi_mpi.network import spawn
from dphi_mpi.network.cores import RankResources, first_oversubscribed_host
from dphi_mpi.network.environment import launched
from dphi_mpi.problem.status import InputError
from tests.driver.jobs import RING

SLURM = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "8"}


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ({}, None),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, None),  # a batch script
        (SLURM | {"SLURM_PTY_PORT": "1"}, None),  # an interactive shell
        (SLURM, (3, 8)),
        (SLURM | {"PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2)),
        (SLURM | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "1"}, None),
        ({"PMIX_RANK": "5"}, (5, None)),
    ],
)
def test_the_innermost_launcher_counts(monkeypatch, variables, place):
    monkeypatch.setattr(os, "environ", variables)
    assert (launched() and launched()[1:]) == place


@pytest.mark.parametrize(
    ("variables", "advice"),
    [
        ({}, "does not belong to the library"),
        ({"PMIX_RANK": "0"}, "does not belong to the library"),
        ({"MPI4PY_LIBMPI": os.devnull}, "finds no MPI"),
    ],
)
def test_a_launcher_that_does_not_join_its_processes_is_named(start, tmp_path, variables, advice):
    """As srun does when its interface is not the library's: each process gets a job of its own."""
    jobs = [
        start(
            ["-m", "dphi_mpi", "run", RING],
            env={"SLURM_PROCID": str(rank), "SLURM_STEP_NUM_TASKS": "2", **variables},
            cwd=tmp_path,
        )
        for rank in range(2)
    ]
    text = "".join(job.communicate(timeout=60)[1] for job in jobs)
    assert [job.returncode for job in jobs] == [2, 2]
    assert (text.count(advice), text.count("\n")) == (1, 1)
    assert not list(tmp_path.iterdir())


def test_no_launcher_says_how_to_get_one(monkeypatch):
    monkeypatch.setattr(spawn.shutil, "which", lambda *_, **__: None)
    with pytest.raises(InputError, match="pip install mpich"):
        spawn.spawn(2, ["true"])


def test_oversubscription_is_judged_per_host():
    def ranks(threads, *cores, host="a"):
        return [RankResources(host, frozenset(mine), threads) for mine in cores]

    assert (
        first_oversubscribed_host(ranks(1, [0], [1]) + ranks(2, range(4), range(4), host="b"))
        is None
    )
    assert "8 threads fight over 4 cores" in first_oversubscribed_host(ranks(4, range(4), range(4)))
    assert "2 ranks share 1 core on a" in first_oversubscribed_host(ranks(1, [0], [0]))
    hungry = [RankResources(host, frozenset([0, 1]), 1, 5e9, 8e9) for host in "aba"]
    assert first_oversubscribed_host(hungry[:2]) is None
    assert "10 GB on a, which has 8" in first_oversubscribed_host(hungry)


def test_threads_that_fight_get_a_warning(dphi, tmp_path):
    threads = {"OMP_NUM_THREADS": str(2 * os.cpu_count())}
    quick = ["--set", "algorithm.method=nominal"]
    done = dphi("run", RING, *quick, "--ranks", 2, env=threads, cwd=tmp_path)
    assert (done.returncode, done.stdout.count("fight over")) == (0, 1)
