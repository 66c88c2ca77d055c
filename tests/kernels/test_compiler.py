"""The cache of compiled kernels."""

import json
import re
from pathlib import Path

import pytest

from dphi_mpi.kernels import compiler

SCRIPT = """
    import json
    import numpy as np
    from dphi_mpi.network.launch import world

    comm = world()
    from dphi_mpi.kernels.scaling import channel_norms

    comm.sum(0)  # all start together
    out, start, other = np.empty(1), np.array([0, 2]), np.array([1, 0])
    channel_norms(start, other, np.array([2.0, 3.0]), np.array([1.0, 10.0]), False, out)
    assert out[0] == 23
    loaded = comm.gather(sum(channel_norms.stats.cache_hits.values()))
    if comm.rank == 0:
        print(json.dumps(sorted(loaded)))
"""


def test_the_cache_key_covers_every_module_that_a_kernel_imports():
    folder = Path(compiler.__file__).parent
    for path in folder.glob("*.py"):
        covered = compiler.sources(f"kernels.{path.stem}")
        for source in covered:
            imported = re.findall(r"^(?:from|import) dphi_mpi\.([\w.]+)", source.read_text(), re.M)
            for name in set(imported) - {"problem.arrays"}:  # which supplies only type aliases
                assert folder.parent / f"{name.replace('.', '/')}.py" in covered, (path, name)
    assert folder.parent / "problem/tolerances.py" in compiler.sources("kernels.bounded")


def test_one_rank_compiles_and_the_others_load_its_work(on_ranks, tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert json.loads(on_ranks(3, SCRIPT, env=env).stdout) == [0, 1, 1]
    assert json.loads(on_ranks(1, SCRIPT, env=env).stdout) == [1]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_an_unwritable_cache_does_not_stop_a_run(on_ranks, tmp_path, home_is_writable):
    (blocked := tmp_path / "file").touch()  # not even root can make a folder in a file
    home = tmp_path / "home" if home_is_writable else blocked
    env = {"NUMBA_CACHE_DIR": str(blocked), "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    assert json.loads(on_ranks(1, SCRIPT, env=env).stdout) == [0]
    assert any(tmp_path.rglob("*.nbi")) == home_is_writable
