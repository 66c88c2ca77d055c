"""The memory warning, on made-up /proc entries and control groups."""

import resource

import pytest

from dphi_mpi.network import slurm
from dphi_mpi.network.cores import RankResources, first_oversubscribed_host
from dphi_mpi.network.memory import memory_limits


def warning(limits, *needs):
    cores = frozenset(range(8))
    return first_oversubscribed_host(RankResources("a", cores, 1, n, limits) for n in needs)


@pytest.mark.parametrize(
    ("group", "root", "kind", "name", "none"),
    [
        ("0::/job/step/task", "/", "cgroup2", "memory.max", "max"),
        ("0::/box/job/step/task", "/box", "cgroup2", "memory.max", "max"),
        ("3:cpu:/\n4:memory:/job/step/task", "/", "cgroup", "memory.limit_in_bytes", 2**63),
    ],
)
def test_a_control_group_above_the_process_limits_it(tmp_path, group, root, kind, name, none):
    mount = tmp_path / "mount"
    (mount / "job/step/task").mkdir(parents=True)
    (mount / "job" / name).write_text("500000000\n")
    (mount / "job/step/task" / name).write_text(f"{none}\n")
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {mount} rw shared:4 - {kind} cg rw\n")
    limits = memory_limits(tmp_path)
    assert warning(limits, 3e8) is None
    assert "0.6 GB on a, where the job may use 0.5 GB" in warning(limits, 3e8, 3e8)


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "500"}, {"SLURM_MEM_PER_CPU": "125", "SLURM_CPUS_ON_NODE": "4"}],
)
def test_slurm_s_allocation_is_shared_by_a_host_s_ranks(monkeypatch, tmp_path, variables):
    monkeypatch.setattr(slurm.os, "environ", variables)
    assert warning(memory_limits(tmp_path), 3e8) is None
    assert "Slurm gives the job 0.52 GB" in warning(memory_limits(tmp_path), 3e8, 3e8)
    monkeypatch.setattr(slurm.os, "environ", {"SLURM_MEM_PER_NODE": "0"})  # all there is
    assert warning(memory_limits(tmp_path), 3e8, 3e8) is None


def test_a_ulimit_holds_for_each_rank_by_itself(monkeypatch, tmp_path):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (500_000_000, resource.RLIM_INFINITY))
    ranks = []
    for pid in (1, 2):
        monkeypatch.setattr("os.getpid", lambda pid=pid: pid)
        ranks.append(RankResources("a", frozenset([pid]), 1, 3e8, memory_limits(tmp_path)))
    assert first_oversubscribed_host(ranks) is None
    assert "ulimit gives one rank 0.5 GB" in warning(ranks[0].limits, 6e8)
