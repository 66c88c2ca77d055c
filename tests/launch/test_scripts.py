"""The scripts in launch/, with a Python that only logs what it is asked, so nothing is fetched."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

LAUNCH = Path(__file__).parents[2] / "launch"
PYTHON = """#!/bin/sh
printf '%s|' "$@" >>"$LOG"; echo >>"$LOG"
case "$*" in
    "-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
    *"pip install"*) exit "${PIP_EXIT:-0}" ;;
    *mpi4py*) exit "${LIBRARY_EXIT:-0}" ;;
    *sched_getaffinity*) echo 4 ;;
    *"dphi_mpi run"*) exit 3 ;;
esac
"""


@pytest.fixture
def machine(tmp_path):
    """Runs a script of a fresh clone, and gives its exit code and the calls of Python."""
    root, tools, log = tmp_path / "my clone", tmp_path / "bin", tmp_path / "log"
    shutil.copytree(LAUNCH, root / "launch")
    (root / "pyproject.toml").touch()
    tools.mkdir()
    for tool in ("sh", "cat", "cksum", "cp", "dirname", "mkdir"):
        (tools / tool).symlink_to(shutil.which(tool))

    def install(name, text=PYTHON):
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)

    def run(script, *words, **variables):
        log.write_text("")
        env = {"PATH": str(tools), "LOG": str(log), **variables}
        done = subprocess.run([root / "launch" / script, *words], env=env, cwd=os.sep)
        return done.returncode, log.read_text()

    install("python3")
    run.install, run.root = install, root
    return run


def test_the_first_run_sets_up_and_later_ones_do_not(machine):
    code, calls = machine("run", "a b.yaml", "--ranks", "3")
    assert code == 3
    assert f"--editable|{machine.root}|" in calls
    assert f"{machine.root}[mpich]|" in calls
    assert calls.endswith("run|--ranks|4|a b.yaml|--ranks|3|\n")
    assert "pip" not in machine("run", "a.yaml")[1]
    (machine.root / "pyproject.toml").write_text("# changed")
    assert "pip|install" in machine("run", "a.yaml")[1]


@pytest.mark.parametrize(("library_exit", "gets_wheel"), [("0", False), ("1", True)])
def test_an_mpi_that_works_is_used(machine, library_exit, gets_wheel):
    machine.install("mpiexec")
    assert ("[mpich]" in machine("run", "a.yaml", LIBRARY_EXIT=library_exit)[1]) == gets_wheel


def test_a_set_up_that_failed_is_done_again(machine):
    code, calls = machine("test", PIP_EXIT="1")
    assert (code, "-m|pytest" in calls) == (1, False)
    code, calls = machine("test", "-q")
    assert (code, "[test]|" in calls, calls.endswith("-m|pytest|-q|\n")) == (0, True, True)


def test_the_slurm_script_resumes_under_srun(machine):
    machine.install("srun")
    code, calls = machine("slurm.sbatch", "a.yaml", "my out", "--set", "a=1", DPHI_VENV="env")
    assert code == 3
    assert calls.endswith(
        "|env/bin/python|-P|-m|dphi_mpi|run|a.yaml|--out|my out|--resume|--set|a=1|\n"
    )
