"""The cache of compiled kernels."""

import json
import re
import textwrap
from pathlib import Path

import numba
import pytest

from dphi_mpi.kernels import compiler

NOT_COMPILED_IN = {"problem.arrays", "problem.status", "network.file_lock"}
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
            for name in set(imported) - NOT_COMPILED_IN:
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


def hits(on_ranks, folder, before=""):
    script = textwrap.dedent(before) + "\n" + textwrap.dedent(SCRIPT)
    return json.loads(on_ranks(1, script, env={"NUMBA_CACHE_DIR": str(folder)}).stdout)[0]


def test_a_damaged_cache_is_compiled_again_and_mended(on_ranks, tmp_path):
    def flipped(data):
        middle = data.index(b"ELF" if b"ELF" in data else b"\xcf\xfa") + 80  # in the machine code
        return (
            data[:middle]
            + bytes(byte ^ 255 for byte in data[middle : middle + 64])
            + data[middle + 64 :]
        )

    assert hits(on_ranks, tmp_path) == 0
    for pattern, damage in [("*.nbi", lambda data: data[:20]), ("*.nbc", flipped)]:
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert hits(on_ranks, tmp_path) == 0
    assert hits(on_ranks, tmp_path) == 1


def test_a_full_cache_without_locks_does_not_stop_a_run(on_ranks, tmp_path):
    full = """
        import errno, fcntl, resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))  # the index fits, the code does not
        def flock(*_): raise OSError(errno.ENOSYS, "Function not implemented")
        fcntl.flock = flock
    """
    assert hits(on_ranks, tmp_path, full) == 0
    assert not list(tmp_path.rglob("*.nb[ic]"))


def test_a_kernel_compiles_without_the_names_that_only_save_time(monkeypatch):
    njit = numba.njit

    def changed_njit(**options):
        assert not {"no_cpython_wrapper", "no_cfunc_wrapper"} & options.keys()
        return njit(**options)

    with monkeypatch.context() as patch:
        for name in ("no_cpython_wrapper", "no_cfunc_wrapper"):
            owner = next(
                each for each in numba.core.cpu.CPUTargetOptions.__mro__ if name in vars(each)
            )
            patch.delattr(owner, name)
        patch.delattr(numba.types, "unliteral")
        patch.delattr(numba.config, "CACHE_DIR")
        patch.setattr(numba, "njit", changed_njit)
        patch.setattr(compiler, "_cache_folder", lambda module: Path("unused"))
        doubled = compiler.inner(lambda x: 2 * x)
        kernel = compiler.kernel(lambda x: doubled(x) + doubled(1))
    assert kernel(3.0) == 8
    assert "get_call_template" not in vars(doubled)


@pytest.mark.parametrize(
    "change",
    [
        "del numba.extending.lower_builtin",
        "del numba.extending.models.ArrayModel",
        "import dphi_mpi.kernels.lanes as lanes; lanes.cgutils = None",
    ],
    ids=["imported", "subclassed", "used while compiling"],
)
def test_a_numba_that_cannot_compile_the_lanes_is_named(on_ranks, tmp_path, change):
    script = f"""
        import numba.extending
        import dphi_mpi as dphi
        {change}
        try:
            from dphi_mpi.kernels import compiler, lanes
            compiler._cache_folder = lambda module: None
            lane_of, spread = lanes.lane_of, lanes.lanes
            compiler.kernel(lambda x: lane_of(abs(spread(x)), 0))(1.0)
        except dphi.InputError as error:
            print(error)
    """
    said = on_ranks(1, script).stdout
    assert said.startswith(f"numba {numba.__version__} cannot compile")
    assert said.count("\n") == 1
