"""Calling compiled kernels, the cache of their machine code, and numbas that cannot make it."""

import importlib
import itertools
import json
import re
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest

from dphi_mpi.kernels import compiler
from dphi_mpi.kernels.costates import patch_plant
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.kernels.reduction import reduce_patches
from dphi_mpi.kernels.scaling import channel_norms
from dphi_mpi.kernels.toolchain import cache, install
from dphi_mpi.problem.arrays import sparse

FOLDER = Path(compiler.__file__).parent
NOT_COMPILED_IN = {"problem.arrays"}
NORMS = {
    "start": np.array([0, 2]),
    "other": np.array([1, 0]),
    "magnitude": np.array([2.0, 3.0]),
    "scaling": np.array([1.0, 10.0]),
    "largest": False,
    "out": np.empty(1),
}
# Prints how many object files each rank has built, and whether it imported numba.
SCRIPT = """
    import json, pathlib, sys
    import numpy as np
    from dphi_mpi.network.launch import world

    comm = world()
    from dphi_mpi.kernels.scaling import channel_norms
    from dphi_mpi.kernels.toolchain import cache

    builds, build = [], cache.built
    cache.INSTALLED, cache.GROUPS = pathlib.Path("nowhere"), [("scaling", "costates")]
    cache.built = lambda module: builds.append(module) or build(module)
    comm.sum(0)  # all start together
    out, start, other = np.empty(1), np.array([0, 2]), np.array([1, 0])
    channel_norms(start, other, np.array([2.0, 3.0]), np.array([1.0, 10.0]), False, out)
    assert out[0] == 23
    found = comm.gather(builds)
    if comm.rank == 0:
        print(json.dumps([sorted(found), "numba" in sys.modules]))
"""


def builds(on_ranks, folder, before="", ranks=1, **env):
    script = textwrap.dedent(before) + "\n" + textwrap.dedent(SCRIPT)
    env = {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder / "home")} | env
    built, imported_numba = json.loads(on_ranks(ranks, script, env=env).stdout)
    assert not imported_numba
    return built


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("start", np.array([0, 2], np.int32)),
        ("start", np.array([0.0, 2.0])),
        ("magnitude", np.array([2, 3])),
        ("magnitude", np.ones(4)[::2]),
        ("magnitude", np.ones((1, 2))),
        ("magnitude", [2.0, 3.0]),
    ],
)
def test_an_array_of_another_kind_is_refused_by_name(name, value):
    with pytest.raises(TypeError, match=f"channel_norms: {name} must be a contiguous 1-D array"):
        channel_norms(*(NORMS | {name: value}).values())


def test_other_wrong_arguments_are_refused():
    plant, signals, slot = Csr.of(sparse(np.eye(2))), np.arange(2), np.full(2, -1)
    for arguments in [
        (plant, signals, 2),
        (plant[:2], signals, 2, slot),
        (plant, signals, 2.0, slot),
    ]:
        with pytest.raises(TypeError):
            patch_plant(*arguments)


def test_returned_arrays_are_whole_and_no_memory_is_kept():
    matrix = np.random.default_rng(0).normal(size=(300, 300))
    arguments = Csr.of(sparse(matrix.T)), np.arange(300), 300, np.full(300, -1)
    found, rows = patch_plant(*arguments)
    assert np.array_equal(found, matrix)
    assert np.array_equal(rows, np.arange(300))
    before = psutil.Process().memory_info().rss
    for _ in range(200):  # 144 MB in all
        patch_plant(*arguments)
    assert psutil.Process().memory_info().rss - before < 20e6


def test_a_failed_allocation_is_a_memory_error():
    none, matrix, table = np.zeros(0, np.int64), Csr.of(sparse((0, 0))), np.zeros((0, 0), np.int64)
    with pytest.raises(MemoryError, match="reduce_patches"):
        reduce_patches(matrix, matrix, 2**55, none, 1, table, none, none)


def test_every_module_with_a_kernel_is_in_a_group():
    modules = [importlib.import_module(f"dphi_mpi.kernels.{p.stem}") for p in FOLDER.glob("*.py")]
    values = itertools.chain(*(vars(module).values() for module in modules))
    named = {each.__module__ for each in values if isinstance(each, compiler.Kernel)}
    assert named == {f"dphi_mpi.kernels.{name}" for name in itertools.chain(*cache.GROUPS)}


def test_the_cache_key_covers_every_module_that_a_kernel_imports():
    for module in itertools.chain(*cache.GROUPS):
        covered = cache.sources(f"kernels.{module}")
        for source in covered:
            imported = re.findall(r"^(?:from|import) dphi_mpi\.([\w.]+)", source.read_text(), re.M)
            for name in set(imported) - NOT_COMPILED_IN:
                assert FOLDER.parent / f"{name.replace('.', '/')}.py" in covered, (module, name)
    assert FOLDER.parent / "problem/tolerances.py" in cache.sources("kernels.bounded")


def test_code_for_another_processor_is_not_taken(monkeypatch):
    here = cache.file_name("scaling")
    monkeypatch.setattr(cache.processor, "identity", lambda: ("other", "", ""))
    assert cache.file_name.__wrapped__("scaling") != here


def test_installing_keeps_what_is_current_and_removes_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "GROUPS", [("scaling", "costates", "bounded")])
    monkeypatch.setattr(
        cache, "built", {"scaling": b"new", "costates": b"new", "bounded": None}.get
    )
    cache.write("scaling", tmp_path, b"current")
    (tmp_path / "scaling-0.o").write_bytes(b"stale")
    assert install.install(tmp_path) == ["bounded"]
    assert [cache.read(name, tmp_path) for name in cache.GROUPS[0]] == [b"current", b"new", None]
    assert len(list(tmp_path.iterdir())) == 2


def test_the_ranks_share_the_building_and_a_damaged_file_is_mended(on_ranks, tmp_path):
    assert builds(on_ranks, tmp_path, ranks=3) == [[], ["costates"], ["scaling"]]
    (path,) = tmp_path.glob("scaling*.o")
    path.write_bytes(path.read_bytes()[:500] + bytes(64) + path.read_bytes()[564:][::-1])
    assert builds(on_ranks, tmp_path) == [["scaling"]]
    assert builds(on_ranks, tmp_path) == [[]]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_an_unwritable_cache_does_not_stop_a_run(on_ranks, tmp_path, home_is_writable):
    (blocked := tmp_path / "file").touch()  # not even root can make a folder in a file
    home = str(tmp_path / "home" if home_is_writable else blocked)
    assert builds(on_ranks, blocked, HOME=home, XDG_CACHE_HOME=home) == [["scaling"]]
    assert any(tmp_path.rglob("*.o")) == home_is_writable


def test_a_full_cache_without_locks_does_not_stop_a_run(on_ranks, tmp_path):
    full = """
        import errno, fcntl, resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        def flock(*_): raise OSError(errno.ENOSYS, "Function not implemented")
        fcntl.flock = flock
    """
    assert builds(on_ranks, tmp_path, full) == [["scaling"]]
    assert cache.read("scaling", tmp_path) is None


WITHOUT_A_BUILD = """
    import numba.extending, numpy as np
    import dphi_mpi as dphi
    from dphi_mpi.kernels import compiler, lanes
    from dphi_mpi.kernels.lanes import lane_of
    from dphi_mpi.kernels.toolchain import loader

    loader.machine_code = lambda module: None
    {change}

    @compiler.kernel
    def size(x: float) -> float:
        return lane_of(abs(lanes.lanes(x)), 0)

    try:
        print(size(-1.5))
    except dphi.InputError as error:
        print(error)
"""


def test_a_kernel_that_cannot_be_built_runs_through_numba(on_ranks):
    assert on_ranks(1, WITHOUT_A_BUILD.format(change="")).stdout == "1.5\n"


@pytest.mark.parametrize(
    "change",
    [
        "del numba.extending.lower_builtin",
        "del numba.extending.models.ArrayModel",
        "import dphi_mpi.kernels.toolchain.lane_types as types; types.cgutils = None",
    ],
    ids=["imported", "subclassed", "used while compiling"],
)
def test_a_numba_that_cannot_compile_the_lanes_is_named(on_ranks, change):
    said = on_ranks(1, WITHOUT_A_BUILD.format(change=change)).stdout
    assert re.fullmatch(r"numba [\w.]+ cannot compile .*\n", said)
