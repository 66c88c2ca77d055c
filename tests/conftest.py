"""Running the command, or a Python file, on real ranks."""

import os
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from threadpoolctl import threadpool_limits

from dphi_mpi.network.spawn import OPEN_MPI_DEFAULTS, find_launcher

ROOT = Path(__file__).parent.parent


def _start(words, ranks=1, env=None, cwd=None):
    launcher = [find_launcher(), "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env={**OPEN_MPI_DEFAULTS, **os.environ, "PYTHONPATH": path, **(env or {})},
        cwd=cwd,
    )


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Idle BLAS threads spin, and would take the cores from tests that run side by side."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own)

    with threadpool_limits(1):
        yield


@pytest.fixture
def start():
    """`start(python_arguments, ranks=1, env=None, cwd=None)` gives a Popen, ended with the test."""
    started = []

    def begin(*args, **options):
        started.append(_start(*args, **options))
        return started[-1]

    yield begin
    for process in started:
        _end(process)


def _end(process):
    if process.poll() is None:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def _finish(process, timeout):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    finally:
        _end(process)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


@pytest.fixture(scope="session")
def dphi():
    """`dphi("run", config, ranks=3)` runs the command, under mpiexec if on several ranks."""

    def run(*words, ranks=1, timeout=300, **options):
        return _finish(_start(["-m", "dphi_mpi", *words], ranks, **options), timeout)

    return run


@pytest.fixture(scope="session")
def compiled():
    """The kernels are in the cache, for tests that allow a job only so long."""
    from tests.driver.jobs import run_here

    run_here(None)
    run_here(None, "uncertainty.criterion=l1", "algorithm.max_iterations=2")


@pytest.fixture(scope="session")
def on_ranks(tmp_path_factory):
    """`on_ranks(3, file_or_source, *arguments)` runs Python on that many ranks."""

    def run(ranks, script, *arguments, check=True, timeout=300, **options):
        if isinstance(script, str) and not script.endswith(".py"):
            source, script = script, tmp_path_factory.mktemp("script") / "script.py"
            script.write_text(textwrap.dedent(source), encoding="utf-8")
        done = _finish(_start([script, *arguments], ranks, **options), timeout)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run
