"""What every kind of benchmark hands back, and how that is written out."""

from __future__ import annotations

import json
import os
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import psutil

Row = dict[str, Any]


class Spec(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A mapping of a benchmark's config."""


@dataclass
class Findings:
    title: str
    tables: dict[str, list[Row]] = field(default_factory=dict)
    targets: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # for the JSON only

    def target(
        self,
        what: str,
        value: float | None,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        limits = {"≥": at_least, "≤": at_most}
        goal = ", ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)
        verdict = "not measured"
        if value is not None:
            high, low = at_most is None or value <= at_most, at_least is None or value >= at_least
            verdict = "" if not goal else "met" if high and low else "missed"
        self.targets.append({"what": what, "measured": value, "target": goal, "verdict": verdict})

    def write(self, stem: Path, command: str) -> str:
        """Write the JSON and the Markdown, and return the Markdown."""
        setting = {"command": command, "machine": machine()}
        stem.with_suffix(".json").write_text(json.dumps(asdict(self) | setting, indent=1))
        parts = [f"# {self.title}", f"`{command}` on {setting['machine']}.", *self.notes]
        for heading, rows in {"Targets": self.targets, **self.tables}.items():
            if rows:
                parts += [f"## {heading}", _table(rows)]
        text = "\n\n".join(parts) + "\n"
        stem.with_suffix(".md").write_text(text, encoding="utf-8")
        return text


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).split(":")[1].strip()
    memory = psutil.virtual_memory().total / 2**30
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "cvxpy", "piqp"))
    python = f"Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB; {python}, {libraries}"


def _table(rows: list[Row]) -> str:
    names = dict.fromkeys(name for row in rows for name in row)
    columns = [name for name in names if any(row.get(name) is not None for row in rows)]
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(name)) for name in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return "" if value is None else str(value).replace("|", "/")
