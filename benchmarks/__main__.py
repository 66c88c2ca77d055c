"""`python -m benchmarks CONFIG...`: run benchmarks, and write their tables, JSON and plots."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer
from threadpoolctl import threadpool_limits

from benchmarks.kernel import Kernel
from benchmarks.process import Runner
from benchmarks.riccati import Riccati
from benchmarks.runs import Runs
from benchmarks.tradeoff import Tradeoff

Benchmark = Runs | Tradeoff | Kernel | Riccati
CONFIGS = Path(__file__).parent / "configs"


def read(config: Path) -> Benchmark:
    """A benchmark from its file, or from the name of a bundled one."""
    path = config if config.is_file() else CONFIGS / f"{config}.yaml"
    if not path.is_file():
        names = ", ".join(sorted(file.stem for file in CONFIGS.glob("*.yaml")))
        raise typer.BadParameter(f"{config} is neither a file nor one of: {names}")
    try:
        return msgspec.yaml.decode(path.read_bytes(), type=Benchmark)
    except msgspec.DecodeError as error:
        raise typer.BadParameter(f"{path}: {error}") from error


def main(
    configs: Annotated[list[Path], typer.Argument(help="Files, or names in benchmarks/configs.")],
    out: Annotated[Path, typer.Option(help="Where to write.")] = Path("out/benchmarks"),
    grids: Annotated[Path | None, typer.Option(help="A folder of MATPOWER case files.")] = None,
    max_nodes: Annotated[
        int | None, typer.Option(min=10, help="Cut rings to this size, to try a config out.")
    ] = None,
    timeout: Annotated[float, typer.Option(help="The most seconds for one run.")] = 1800,
    before: Annotated[Path | None, typer.Option(help="A checkout of an earlier release.")] = None,
) -> None:
    """Run benchmarks. Exits with 1 if a target is missed or could not be measured."""
    benchmarks = {config.stem: read(config) for config in configs}
    out.mkdir(parents=True, exist_ok=True)
    runner, verdicts = Runner(out, grids, max_nodes, timeout, before), set()
    for name, benchmark in benchmarks.items():
        with threadpool_limits(1):
            findings = benchmark.measure(runner, out / name)
        if max_nodes:
            findings.notes.insert(0, f"A trial: rings are cut to {max_nodes} nodes.")
            for target in findings.targets:
                target["verdict"] = "trial" if target["measured"] is not None else "not measured"
        print(findings.write(out / name, shlex.join(["python", "-m", "benchmarks", *sys.argv[1:]])))
        verdicts |= {target["verdict"] for target in findings.targets}
    raise typer.Exit(int(bool(verdicts & {"missed", "not measured"})))


if __name__ == "__main__":
    typer.run(main)
