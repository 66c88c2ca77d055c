"""One run as a whole process, with its time and memory taken from outside."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import psutil
import yaml

from benchmarks.plants import whole_problem, write_chain
from dphi_mpi.network.spawn import OPEN_MPI_DEFAULTS, find_launcher
from dphi_mpi.problem.model import Problem

ROOT = Path(__file__).parents[1]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class NotMeasured(Exception):
    """A run could not be made, or gave no summary."""


def problem_of(config: Mapping[str, Any]) -> Problem:
    """The whole problem that `dphi run` would solve."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.yaml"
        path.write_text(yaml.safe_dump(config))
        return whole_problem(path)


@dataclass(frozen=True)
class Measured:
    seconds: float  # from the start of the command to its exit
    memory: int  # bytes at the peak, over all ranks and the launcher
    summary: dict[str, Any]


@dataclass(frozen=True)
class Way:
    """Which program a run uses, and under what conditions."""

    solver: Literal["dphi", "central", "before"] = "dphi"  # the last is an earlier release
    latency: float = 0.0  # seconds added to each message; see delayed.py
    cold: bool = False  # with empty caches, as on a machine's first run


_ORDINARY = Way()


@dataclass(frozen=True)
class Runner:
    out: Path  # results are written below it, and deleted
    grids: Path | None = None
    max_nodes: int | None = None
    timeout: float = 1800
    before: Path | None = None  # a checkout of an earlier release

    def config(self, base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """`base` with values set at dotted keys, its plant found or written, and cut to size."""
        config = deepcopy(dict(base))
        for key, value in changes.items():
            *path, last = key.split(".")
            section = config
            for name in path:
                section = section.setdefault(name, {})
            section[last] = deepcopy(value)
        (plant,) = config["plant"].values()
        if "matpower" in config["plant"]:
            if self.grids is None or not (self.grids / plant["file"]).is_file():
                raise NotMeasured(f"needs --grids with a folder that holds {plant['file']}")
            plant["file"] = str((self.grids / plant["file"]).resolve())
        elif self.max_nodes and "nodes" in plant:
            plant["nodes"] = min(plant["nodes"], self.max_nodes)
        if "chain" in config["plant"]:
            config["plant"] = {"file": str(write_chain(self.out, **plant))}
        return config

    def run(self, config: Mapping[str, Any], ranks: int = 1, way: Way = _ORDINARY) -> Measured:
        with tempfile.TemporaryDirectory(dir=self.out.resolve()) as scratch:
            file, result, log = (Path(scratch) / name for name in ("run.yaml", "result", "log"))
            file.write_text(yaml.safe_dump(config))
            python, arguments = [sys.executable], ["run", file, "--out", result, "--ranks", ranks]
            words, variables = [*python, "-m", "dphi_mpi", *arguments], dict(_ONE_THREAD)
            if way.solver == "central":
                words = [*python, "-m", "benchmarks.central", file, result]
            elif way.latency:
                delayed = ROOT / "benchmarks" / "delayed.py"
                words = [
                    find_launcher(),
                    "-n",
                    ranks,
                    *python,
                    "-P",
                    delayed,
                    way.latency,
                    *arguments,
                ]
            if way.cold:
                variables |= dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), scratch)
            if way.solver == "before" and self.before is None:
                raise NotMeasured("needs --before with a checkout of an earlier release")
            tree = self.before.resolve() if self.before and way.solver == "before" else ROOT
            variables |= OPEN_MPI_DEFAULTS | {"PYTHONPATH": str(tree)}
            seconds, memory = self._timed(list(map(str, words)), log, tree, variables)
            if not (result / "summary.json").exists():
                raise NotMeasured(" ".join(log.read_text().split())[-300:] or "no summary")
            summary = json.loads((result / "summary.json").read_text())
        # Sampling can miss a short peak that the ranks' own high-water marks hold. But on Linux
        # the mark of a direct child starts at its parent's.
        marks = sum(rank["peak_memory"] for rank in summary.get("traffic", []))
        return Measured(seconds, max(memory, marks * (ranks > 1)), summary)

    def _timed(
        self, command: list[str], log: Path, tree: Path, variables: dict[str, str]
    ) -> tuple[float, int]:
        ended, samples = threading.Event(), [0]
        with log.open("w") as output:
            start = time.perf_counter()
            child = psutil.Popen(
                command,
                cwd=tree,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

        def watch() -> None:
            while not ended.wait(0.25):
                with suppress(psutil.Error):
                    family = [child, *child.children(recursive=True)]
                    samples.append(sum(member.memory_info().rss for member in family))
                    if time.perf_counter() - start > self.timeout:
                        for member in reversed(family):
                            member.kill()

        observer = threading.Thread(target=watch, daemon=True)
        observer.start()
        child.communicate()  # unlike psutil's wait, this does not poll
        seconds = time.perf_counter() - start
        ended.set()
        observer.join()
        if seconds > self.timeout:
            raise NotMeasured(f"stopped after {self.timeout:g} s")
        return seconds, max(samples)
