"""A plant that is read in pieces gives each rank what cutting the whole plant would."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import dphi_mpi

NODES = 400
COMPARE = """
    import json, sys
    import numpy as np
    from dphi_mpi.cli.config import load_config
    from dphi_mpi.driver import shares
    from dphi_mpi.driver.specification import build_problem
    from dphi_mpi.network import partition
    from dphi_mpi.network.launch import world
    from dphi_mpi.network.partition import window
    from dphi_mpi.plants import pieces
    from dphi_mpi.problem.local_problem import LocalProblem
    from pathlib import Path

    comm, found = world(), {}
    partition.LEAST_STATES_IN_SHARES, pieces.PIECE = 0, 2000
    for config in sorted(Path(sys.argv[1]).glob("*.yaml")):
        specification = load_config(config)
        share = shares.read_share(specification, comm)
        found[config.stem] = share is not None
        if share:
            whole, part = build_problem(specification).source, share.part
            owner = np.arange(whole.nodes) * comm.size // whole.nodes
            cut = LocalProblem.cut(whole, window(whole, owner == comm.rank), owner, comm.rank)
            assert part.sizes == cut.sizes and np.array_equal(part.owner, cut.owner)
            assert np.array_equal(part.problem.labels, cut.problem.labels)
            assert part.problem.sample_time == whole.sample_time
            assert len(part.problem.notes) == len(whole.notes) and part.problem.names == whole.names
            for kind, nodes in cut.problem.node_of.items():
                assert np.array_equal(part.ids[kind], cut.ids[kind]), (config, kind)
                assert np.array_equal(part.problem.node_of[kind], nodes), (config, kind)
            for name, matrix in cut.problem.matrices.items():
                error = abs((part.problem.matrices[name] - matrix).data).sum()
                assert error < 1e-12, (config, name)
    if comm.rank == 0:
        print(json.dumps(found))
"""
RUN = """
    import sys
    from dphi_mpi.cli.main import main
    from dphi_mpi.driver import run
    from dphi_mpi.network import partition
    from dphi_mpi.results.store import StoredResult

    partition.LEAST_STATES_IN_SHARES = 0
    if sys.argv.pop() == "never whole":
        run.build_problem = StoredResult.problem = None
    main()
"""


def ring():
    """Two states a node. Inputs and sensors span two nodes, and one of each is idle."""
    draw, nodes = np.random.default_rng(0), np.arange(NODES)
    step = sp.coo_array((np.ones(NODES), (nodes, (nodes + 1) % NODES)))
    a = sp.kron(sp.eye_array(NODES) + step, np.ones((2, 2)), "csr")
    b, c = (sp.kron(sp.eye_array(NODES) + each, np.eye(2), "csr") for each in (step, step.T))
    for matrix in a, b, c:
        matrix.data = draw.uniform(-0.3, 0.3, matrix.nnz)
    idle = sp.csr_array((2 * NODES, 1))
    return {"A": a, "B": sp.hstack([b, idle], "csr"), "C": sp.vstack([c, idle.T], "csr")}


def save_npz(path, matrices, **more):
    for name, matrix in matrices.items():
        keys = ("row", "col") if matrix.format == "coo" else ("indices", "indptr", "format")
        more |= {f"{name}_{key}": getattr(matrix, key) for key in ("data", "shape", *keys)}
    np.savez_compressed(path, state_node=10 * (np.arange(2 * NODES) // 2) + 3, **more)


def configure(folder, name, plant, **more):
    config = {"plant": {"file": plant}, "horizon": 3, "locality": {"hops": 1}}
    config |= {"uncertainty": {"criterion": "linf"}, "algorithm": {"method": "nominal"}}
    (folder / f"{name}.yaml").write_text(json.dumps(config | more))


def test_a_share_is_that_of_the_whole_plant_or_else_is_declined(on_ranks, tmp_path):
    plant = ring()
    a, entries = plant["A"], plant["B"].tocoo()
    twice = (np.tile(each, 2) for each in (entries.data / 2, entries.row, entries.col))
    value, *places = twice
    mixed = {
        "A": a,
        "B": sp.coo_array((value, tuple(places)), entries.shape),
        "C": plant["C"].tocsc(),
    }
    save_npz(tmp_path / "mixed.npz", mixed)
    (tmp_path / "folder").mkdir()
    with h5py.File(tmp_path / "plant.mat", "w", userblock_size=512) as file:
        for name in "AB":
            sp.save_npz(tmp_path / "folder" / f"{name}.npz", matrix := plant[name].tocsc())
            group = file.create_group(name)
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=matrix.shape[0])
            group.update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
    with (tmp_path / "plant.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    both = {"criterion": "l1", "input": 1, "noise": 1}
    configure(tmp_path, "states", "mixed.npz", feedback="output", uncertainty=both)
    for kind in "inputs", "sensors":
        channels = {"criterion": "l1", "channels": kind}
        configure(tmp_path, kind, "mixed.npz", feedback="output", uncertainty=channels)
    configure(tmp_path, "folder", {"path": "folder", "time_step": 0.1})
    configure(tmp_path, "matlab", "plant.mat")
    scale = np.linspace(1, 2, 2 * NODES)
    extras = {"E": sp.diags_array(scale), "D": sp.csr_array((2 * NODES + 1,) * 2), "Ts": [1, 2]}
    extras["state_names"] = np.array([f"x{k}" for k in range(2 * NODES)], object)
    for name, packed in {"v6": False, "v7": True}.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", extras | plant, do_compression=packed)
        configure(tmp_path, name, f"{name}.mat", feedback="output")
    np.savez(tmp_path / "weights.npz", x=scale, u=np.append(scale, 3), short=scale[1:])
    sp.save_npz(tmp_path / "w.npz", sp.diags_array(1 / scale).tocsr())
    weights = {key: {"file": "weights.npz", "name": key[0]} for key in ("x", "u")}
    weights = {"state": weights["x"], "input": weights["u"], "disturbance": {"file": "w.npz"}}
    configure(tmp_path, "weights", "mixed.npz", performance=weights)
    taken = {path.stem for path in tmp_path.glob("*.yaml")}

    order, spoilt, outside = np.random.default_rng(1).permutation(2 * NODES), a.copy(), a.copy()
    spoilt.data[-900], outside.indices[-1] = np.nan, 2 * NODES
    for name, matrix in {"shuffled": a[order][:, order], "nan": spoilt, "outside": outside}.items():
        save_npz(tmp_path / f"{name}.npz", plant | {"A": matrix})
        configure(tmp_path, name, f"{name}.npz")
    save_npz(tmp_path / "algebraic.npz", plant, E=scale - 1)
    configure(tmp_path, "algebraic", "algebraic.npz")
    sp.save_npz(tmp_path / "tied.npz", a @ a.T)
    for name, weight in {"tied": {}, "weights": {"name": "short"}}.items():
        state = {"state": {"file": f"{name}.npz"} | weight}
        configure(tmp_path, f"unfit {name}", "mixed.npz", performance=state)
    scipy.io.savemat(tmp_path / "complex.mat", plant | {"A": a * (1 + 1j)})
    scipy.io.savemat(tmp_path / "struct.mat", {"model": plant})
    damaged = bytearray((tmp_path / "v7.mat").read_bytes())
    damaged[-1] ^= 1  # the checksum of C
    (tmp_path / "damaged.mat").write_bytes(damaged)
    for name in "complex", "struct", "damaged":
        configure(tmp_path, name, f"{name}.mat")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "mixed.npz").read_bytes()[:9000])
    configure(tmp_path, "cut", "cut.npz")
    configure(tmp_path, "too large", "mixed.npz", limits={"memory_gb": 1e-3})
    found = json.loads(on_ranks(3, COMPARE, tmp_path).stdout)
    assert {name for name in found if found[name]} == taken
    assert len(found) == 19


def test_a_run_on_shares_is_that_on_the_whole_and_still_gets_advice(on_ranks, dphi, tmp_path):
    save_npz(tmp_path / "plant.npz", {"A": ring()["A"], "B": sp.eye_array(2 * NODES).tocsr()})
    configure(tmp_path, "run", "plant.npz")
    words = "run", tmp_path / "run.yaml", "--out"
    on_ranks(2, RUN, *words, tmp_path / "shares", "never whole")
    assert dphi(*words, tmp_path / "whole").returncode == 0
    assert dphi("verify", tmp_path / "shares").returncode == 0
    for name in "shares", "whole":
        assert "Verified" in on_ranks(3, RUN, "verify", tmp_path / name, "never whole").stdout
    refused = on_ranks(
        2, RUN, *words, tmp_path / "none", "--set", "locality.hops=0", "", check=False
    )
    shares, whole, none = (
        json.loads((tmp_path / name / "summary.json").read_text())
        for name in ("shares", "whole", "none")
    )
    assert shares["cost"] == pytest.approx(whole["cost"], rel=1e-9)
    assert (refused.returncode, none["advice"]) == (3, {"locality.hops": 1})


STORED = """
    import sys
    import numpy as np
    from dphi_mpi.network import partition
    from dphi_mpi.network.launch import world
    from dphi_mpi.results.plant_share import stored_share
    from dphi_mpi.results.store import open_result

    partition.LEAST_STATES_IN_SHARES, comm = 0, world()
    for folder in sys.argv[1:]:
        stored = open_result(folder)
        if part := stored_share(stored.plant, comm):
            whole = stored.problem()
            every = {kind: np.arange(size) for kind, size in part.sizes.items()}
            cut = partition.consecutive_part(whole, every, part.sizes, comm)
            assert all(np.array_equal(part.ids[kind], cut.ids[kind]) for kind in cut.ids)
            for name, matrix in cut.problem.matrices.items():
                assert not (part.problem.matrices[name] != matrix).nnz, name
            assert not (part.problem.graph != cut.problem.graph).nnz
        if comm.rank == 0:
            print(part is not None)
"""


def test_a_stored_share_is_that_of_the_whole_plant_or_else_is_declined(on_ranks, tmp_path):
    a, unit = ring()["A"], sp.eye_array(2 * NODES)
    order = np.random.default_rng(1).permutation(2 * NODES)
    in_runs = sp.kron(
        sp.eye_array(20), sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(40, 40))
    )
    calls = {
        "plain": (a, {}),
        "graph": (a, {"graph": a @ a, "tracking": unit.tocsr()[::50]}),
        "shuffled": (a[order][:, order], {}),
        "tied": (a, {"Qw": in_runs}),
    }
    for name, (matrix, more) in calls.items():
        sizes = {"horizon": 3, "hops": 1, "criterion": "linf", "method": "nominal"}
        dphi_mpi.synthesize(dphi_mpi.Plant(matrix, unit), **sizes, **more, out=tmp_path / name)
    found = on_ranks(3, STORED, *(tmp_path / name for name in calls)).stdout.split()
    assert found == ["True", "True", "False", "False"]
