"""The harness on tiny problems. These tests look at what is reported, never at how fast."""

import json

import pytest
import typer
import yaml

from benchmarks.__main__ import CONFIGS, main, read
from benchmarks.findings import Findings
from benchmarks.process import NotMeasured, Runner, problem_of
from benchmarks.projection import Projection, project
from benchmarks.runs import Runs

PROBLEM = {
    "plant": {"tiled_ring": {"nodes": 10}},
    "horizon": 8,
    "locality": {"hops": 2},
    "performance": {"input": 50},
    "uncertainty": {"criterion": "nu", "input": 1},
    "algorithm": {"beta_step": 0.3, "beta_max": 3.1},
}


def measured(folder, **benchmark):
    (folder / "b.yaml").write_text(yaml.safe_dump({"title": "A", "problem": PROBLEM} | benchmark))
    with pytest.raises(typer.Exit) as ended:
        main([folder / "b.yaml"], out=folder)
    return ended.value.exit_code, json.loads((folder / "b.json").read_text())


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_bundled_configs_hold_valid_problems(path, tmp_path):
    benchmark, runner = read(path), Runner(tmp_path, max_nodes=20)
    variants = benchmark.series.values() if isinstance(benchmark, Runs) else []
    changes = [s.set | {k: v[-1] for k, v in s.vary.items() if k != "ranks"} for s in variants]
    for change in changes or [{}]:
        try:
            assert problem_of(runner.config(benchmark.problem, change)).nodes <= 20
        except NotMeasured as reason:
            assert "--grids" in str(reason)


def test_runs_give_ratios_and_a_failure_is_not_a_figure(tmp_path):
    series = {"ours": {"vary": {"locality.hops": [2, 0]}}, "central": {"solver": "central"}}
    targets = [
        {"what": "ratio", "figure": "seconds", "of": "central", "over": "ours@2"},
        {"what": "peers", "figure": "peers", "of": "ours@2", "at_most": 1},
        {"what": "bytes", "figure": "bytes", "of": "ours@2", "at_most": 1},
        {"what": "all", "figure": "seconds", "of": "ours", "at_most": 1e9},
    ]
    plots = [{"name": "p", "x": "hops", "series": ["ours"], "figures": ["bytes"]}]
    code, found = measured(
        tmp_path, kind="runs", series=series, targets=targets, plots=plots, columns=["seconds"]
    )
    central, ours, infeasible = found["details"]["runs"]
    assert (ours["beta"], ours["cost"]) == pytest.approx((central["beta"], central["cost"]), 1e-3)
    assert infeasible["status"] == "infeasible" and ours["phi_seconds"] > 0 < ours["d_share"]
    assert found["targets"][0]["measured"] == central["seconds"] / ours["seconds"]
    assert [target["verdict"] for target in found["targets"]] == [
        "",
        "met",
        "missed",
        "not measured",
    ]
    written = {path.name for path in tmp_path.iterdir()}
    assert code == 1 and written == {"b.yaml", "b.json", "b.md", "b-p.png"}


def test_a_slip_in_a_config_is_found_before_any_run(tmp_path):
    target = {"what": "", "figure": "second", "of": "ours@3"}
    with pytest.raises(typer.BadParameter, match="ours@3, second"):
        measured(tmp_path, kind="runs", series={"ours": {}}, columns=[], targets=[target])


def test_the_kernel_and_piqp_solve_the_same_columns(tmp_path):
    _, found = measured(
        tmp_path, kind="kernel", cases={"ring": {"set": {}}}, count_arithmetic=False
    )
    (row,) = found["tables"]["Time per column"]
    assert row["PIQP solved"] == f"{row['columns']} of {row['columns']}"
    assert row["largest difference in cost"] < 1e-5


def test_best_cost_is_compared_at_the_algorithms_margins(tmp_path):
    problem = PROBLEM | {"algorithm": {"beta_step": 0.3}}
    code, found = measured(
        tmp_path, kind="tradeoff", problem=problem, criteria=["nu"], ranks=1, shared=1, beyond=1
    )
    curves = found["details"]["nu"]
    assert curves["minimize"][-1]["beta"] in [step["beta"] for step in curves["best-cost"]]
    assert code == 0 and (tmp_path / "b.png").exists()


def test_the_projection_recovers_a_known_law():
    fixed = {
        "series": "s",
        "status": "solved",
        "ranks": 2,
        "reductions": 10,
        "bytes_per_round": 100,
    }
    rows = [
        fixed
        | {"nodes": n, "seconds": 1 + 1e-4 * n / 2, "memory_mb": 400 + n / 200, "rounds": n**0.5}
        for n in (10**3, 10**4, 10**5)
    ]
    findings = Findings("")
    project(
        Projection(series="s", nodes=10**8, ranks=1024, latency=1e-5, bandwidth=1e6), rows, findings
    )
    (table,) = findings.tables.values()
    terms = {row["term"]: row["value"] for row in table}
    assert terms["whole run (s)"] == pytest.approx(1 + 1e4 / 1024 + 0.1 + 1 + 10 * 2e-5 * 10)
    assert terms["memory per rank (MB)"] == pytest.approx(200 + 1e8 / 1024 / 200)
