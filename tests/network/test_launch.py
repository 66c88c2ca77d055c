import os
import sysconfig

import pytest

from dphi_mpi.network import slurm, spawn
from dphi_mpi.network.cores import RankResources, first_oversubscribed_host
from dphi_mpi.network.environment import launched
from dphi_mpi.network.memory import MemoryLimit
from dphi_mpi.network.processes import Process
from dphi_mpi.problem.status import InputError
from tests.driver.jobs import RING, summary

SLURM = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "8"}


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ({}, None),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, None),  # a batch script
        (SLURM | {"SLURM_PTY_PORT": "1"}, (3, 8)),  # an interactive shell is always task 0
        (SLURM | {"PMI_RANK": "0", "PMI_SIZE": "1"}, (3, 8)),  # inherited from an outer step
        (SLURM | {"PMI_RANK": "0", "PMI_SIZE": "1", "MPI_LOCALNRANKS": "1"}, None),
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
    host_has = (MemoryLimit(8e9, "which has"),)
    hungry = [RankResources(host, frozenset([0, 1]), 1, 5e9, host_has) for host in "aba"]
    assert first_oversubscribed_host(hungry[:2]) is None
    assert "10 GB on a, which has 8" in first_oversubscribed_host(hungry)


def test_threads_that_fight_get_a_warning(dphi, tmp_path):
    threads = {"OMP_NUM_THREADS": str(2 * os.cpu_count())}
    quick = ["--set", "algorithm.method=nominal"]
    done = dphi("run", RING, *quick, "--ranks", 2, env=threads, cwd=tmp_path)
    assert (done.returncode, done.stdout.count("fight over")) == (0, 1)


SHELL = {"SLURM_PTY_PORT": "1", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
PMI = {"PMI_RANK": "0", "PMI_SIZE": "4"}
TERMINAL = [("python", False), ("bash", True), ("slurmstepd", False)]
STEP = [("python", False), ("slurmstepd", False)]


@pytest.mark.parametrize(
    ("variables", "ancestors", "place"),
    [
        (SHELL, TERMINAL, None),
        (SHELL | PMI, TERMINAL, None),
        (SHELL | {"PMIX_RANK": "0", "SLURM_STEP_ID": "7"}, TERMINAL, None),
        ({"SLURM_PTY_PORT": "1", "PMIX_RANK": "0"}, [], None),
        (SHELL | PMI | {"SLURM_STEP_ID": "0"}, [], None),
        # mpiexec, started from that shell
        (SHELL | PMI | {"MPI_LOCALNRANKS": "4"}, TERMINAL, (0, 4)),
        (SHELL | PMI | {"PMI_SIZE": "2"}, TERMINAL, (0, 2)),
        (SHELL | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"}, TERMINAL, (0, 4)),
        # srun, started from that shell
        (SHELL | {"SLURM_STEP_ID": "0"}, STEP, (0, 4)),
        (SHELL | {"SLURM_STEP_ID": "1"}, [], (0, 4)),
        (SHELL | {"PMI_RANK": "0", "PMI_SIZE": "1", "PMIX_RANK": "0"}, STEP, (0, 4)),
        (SHELL | PMI | {"SLURM_PROCID": "2", "PMIX_RANK": "2"}, STEP, (2, 4)),
    ],
)
def test_an_interactive_shell_is_no_job_and_hides_none(monkeypatch, variables, ancestors, place):
    lineage = [Process(0, name, 0, terminal, 0) for name, terminal in ancestors]
    monkeypatch.setattr(slurm, "lineage", lambda pid: lineage)
    monkeypatch.setattr(os, "environ", variables)
    assert (launched() and launched()[1:]) == place


def test_ranks_start_from_an_interactive_shell(dphi, tmp_path):
    shell = SHELL | PMI | {"PMIX_RANK": "0", "PMI_FD": "99"}
    quick = ["--set", "algorithm.method=nominal", "--out", tmp_path]
    done = dphi("run", RING, *quick, "--ranks", 2, env=shell)
    assert (done.returncode, summary(tmp_path)["ranks"]) == (0, 2)


@pytest.mark.parametrize(
    ("variables", "level"),
    [
        ({"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"),
        ({"MPI4PY_RC_THREADS": "0"}, "SINGLE"),
        ({"MPI4PY_RC_INITIALIZE": "1"}, "MULTIPLE"),
    ],
)
def test_mpi4py_s_settings_are_followed(on_ranks, variables, level):
    script = f"""
        import dphi_mpi as dphi
        dphi.rank()
        from mpi4py import MPI
        assert MPI.Query_thread() == MPI.THREAD_{level}
    """
    on_ranks(2, script, env=variables)


@pytest.mark.parametrize(
    ("library", "chosen", "launcher"),
    [
        ("site/lib/libmpi.so.12", "{}/site/lib/libmpi.so.12", "site/bin/mpiexec"),
        ("site/lib/libmpi.so.12", "{0}/missing:{0}/site/lib", "site/bin/mpiexec"),
        ("site/lib/libmpi.so.12", "libmpi.so.12", "site/bin/mpiexec"),
        ("usr/lib/x86_64/libmpi.so.40", "{}/usr/lib/x86_64", "usr/bin/mpiexec.openmpi"),
        ("a/b/c/d/libmpi.so", "{}/a/b/c/d/libmpi.so", "on-path/mpiexec"),
    ],
)
def test_the_launcher_belongs_to_the_chosen_library(
    monkeypatch, tmp_path, library, chosen, launcher
):
    for name in (library, launcher, "usr/bin/mpiexec", "on-path/mpiexec"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch(0o755)
    monkeypatch.setenv("PATH", f"{sysconfig.get_path('scripts')}:{tmp_path / 'on-path'}")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path / "site/lib"))
    monkeypatch.setenv("MPI4PY_LIBMPI", chosen.format(tmp_path))
    assert spawn.find_launcher() == str(tmp_path / launcher)
