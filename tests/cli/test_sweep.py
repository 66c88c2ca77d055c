import csv
import io
import json
import signal
import time

import numpy as np
import pytest
from filelock import FileLock

from dphi_mpi.cli.sweep_grid import grid_points
from dphi_mpi.cli.sweep_table import plot, table
from dphi_mpi.problem.status import InputError

CONFIG = """
plant:
  ring: {nodes: 10}
horizon: 10
locality: {hops: 2}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: nominal}
sweep:
  locality.hops: [0, 2]
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "grid.yaml").write_text(CONFIG)
    return tmp_path / "grid.yaml"


def rows(folder):
    with (folder / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_points_are_every_combination(config):
    points = grid_points(config, ["sweep.horizon=[5, 1e1]"], ["uncertainty.criterion=L1, nu"])
    assert [tuple(point.values.values()) for point in points] == [
        (hops, horizon, name) for hops in (0, 2) for horizon in (5, 10) for name in ("L1", "nu")
    ]
    assert points[0].resolved["uncertainty"]["criterion"] == "l1"
    assert len({point.digest for point in points}) == 8


def test_set_fixes_a_swept_key(config):
    (point,) = grid_points(config, ["locality.hops=1"], ["plant={tiled_ring: {nodes: 20}}"])
    assert point.values == {"plant": "{tiled_ring: {nodes: 20}}"}
    assert point.resolved["locality"]["hops"] == 1


def test_a_point_is_known_by_its_problem_and_its_files_contents(config, tmp_path):
    def digest(*overrides, varied=()):
        return grid_points(config, overrides, varied)[0].digest

    assert digest() == digest("limits.patch=50", varied=["horizon=10,20"]) != digest("horizon=9")
    np.savez(tmp_path / "one.npz", A=[[1]], B=[[1]])
    before = digest("plant.file=one.npz")
    (tmp_path / "one.npz").rename(tmp_path / "two.npz")
    assert digest(varied=["plant.file=two.npz"]) == before
    np.savez(tmp_path / "two.npz", A=[[2]], B=[[1]])
    assert digest("plant.file=two.npz") != before


@pytest.mark.parametrize(
    ("overrides", "varied", "cause"),
    [
        ([], ["locality.hop=1,2"], "did you mean hops"),
        ([], ["horizon=5,x"], "horizon: expected a finite number"),
        ([], ["horizon"], "expected key.path=value,value"),
        (["sweep.horizon=5"], [], "sweep.horizon: expected a list"),
        (["sweep=null"], [], "nothing to sweep"),
        ([], [f"{key}={'1,' * 100}" for key in ("horizon", "algorithm.seed")], "20,000 points"),
    ],
)
def test_a_faulty_grid_is_refused_before_any_run(config, overrides, varied, cause):
    with pytest.raises(InputError, match=cause):
        grid_points(config, overrides, varied)


def test_users_text_stays_text():
    given = [
        {"plant.file": name, "uncertainty.state": -1.5, "status": "refused", "message": name}
        for name in ("=1+1.npz", "@a,\n$\\b$.npz")
    ]
    keys = ["plant.file", "uncertainty.state"]
    read = list(csv.DictReader(io.StringIO(table(keys, given).decode("utf-8-sig"))))
    assert [row["plant.file"] for row in read] == ["'=1+1.npz", "'@a,\n$\\b$.npz"]
    assert (read[0]["message"], read[0]["uncertainty.state"]) == ("'=1+1.npz", "-1.5")
    assert plot(keys, given).startswith(b"\x89PNG")


def test_a_second_sweep_runs_only_the_new_points(dphi, config, tmp_path):
    out = tmp_path / "out" / "grid-sweep"
    first = dphi("sweep", config, cwd=tmp_path)
    assert first.returncode == 0, first.stdout + first.stderr
    before = rows(out)
    assert [(row["locality.hops"], row["status"]) for row in before] == [
        ("0", "infeasible"),
        ("2", "solved"),
    ]
    assert [(row["cause"], row["advice"]) for row in before] == [
        ("hops", '{"locality.hops": 1}'),
        ("", ""),
    ]
    summary = json.loads((out / before[1]["folder"] / "summary.json").read_text())
    assert (float(before[1]["cost"]), summary["settings"]["horizon"]) == (summary["cost"], 10)
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")

    logs = {log: log.stat().st_mtime_ns for log in out.glob("points/*.log")}
    more = ["--vary", "locality.hops=2", "--vary", "horizon=10,12,1e9", "--ranks", 2]
    second = dphi("sweep", config, *more, cwd=tmp_path)
    after = rows(out)
    assert second.returncode == 2
    assert [row["status"] for row in after] == ["solved", "solved", "refused"]
    assert after[0]["folder"] == before[1]["folder"]
    assert [log.stat().st_mtime_ns for log in logs] == list(logs.values()) != []
    assert json.loads((out / after[1]["folder"] / "summary.json").read_text())["ranks"] == 2
    assert after[2]["message"].startswith("horizon: ")


def test_a_signal_stops_the_sweep_and_leaves_its_table(start, config, tmp_path):
    long = ["--set", "plant.tiled_ring.nodes=20000", "--set", "algorithm.method=minimize"]
    words = ["sweep", config, "--out", tmp_path / "out", *long, "--vary", "locality.hops=2,3"]
    sweep = start(["-m", "dphi_mpi", *words])
    while sweep.poll() is None and not any(tmp_path.glob("out/points/*/")):
        time.sleep(0.05)
    sweep.send_signal(signal.SIGTERM)
    assert sweep.wait(60) == 128 + signal.SIGTERM
    assert [row["status"] for row in rows(tmp_path / "out")] == ["interrupted", "not run"]


def test_two_sweeps_do_not_share_a_folder(dphi, config, tmp_path):
    (tmp_path / "points").mkdir()
    with FileLock(tmp_path / "points" / ".lock"):
        done = dphi("sweep", config, "--out", tmp_path)
    assert done.returncode == 2
    assert "another sweep" in done.stderr
