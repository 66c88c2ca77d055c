"""A sweep's rows as a CSV table and as a plot."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
from collections import defaultdict
from typing import Any

Row = dict[str, Any]

FIGURES = ("beta", "margin", "cost", "worst_gain", "beta_lower_bound", "iterations", "seconds")
SIZES = {"hops_used": "hops", "horizon_used": "horizon"}  # columns, and their keys in a summary
_PANELS = {"beta": "β (lower is more robust)", "cost": "Cost", "seconds": "Seconds"}
_MOST_IN_LEGEND = 18


def table(keys: list[str], rows: list[Row]) -> bytes:
    """The rows as CSV, in UTF-8 with a byte-order mark, which Excel needs to detect it."""
    columns = [*keys, "status", *FIGURES, "folder", "message", "cause", "advice", *SIZES]
    text = io.StringIO()
    csv.writer(text).writerows([columns, *([_cell(row.get(c)) for c in columns] for row in rows)])
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


def _cell(value: Any) -> Any:
    """The value, with an apostrophe before any text that a spreadsheet would run as a formula."""
    if isinstance(value, dict):  # advice
        return json.dumps(value) if value else None
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@"):
        return "'" + value
    return value


def plot(keys: list[str], rows: list[Row]) -> bytes:
    """A PNG of β, cost and time against one key, with a curve for each setting of the others."""
    from dphi_mpi.report.style import COLOURS, MARKERS, panels, png, whole_ticks

    def is_numeric(key: str) -> bool:
        return not any(isinstance(row[key], str) for row in rows)

    def count(key: str) -> int:
        return len({row[key] for row in rows})

    across = max(keys, key=lambda key: (count(key) > 1, is_numeric(key), count(key)))
    numeric = is_numeric(across)
    series = defaultdict(list)
    for row in sorted(rows, key=lambda row: row[across]) if numeric else rows:
        others = (f"{key.rpartition('.')[2]} {_label(row[key])}" for key in keys if key != across)
        series[", ".join(others)].append(row)

    def draw(figure: Any) -> None:
        for axes, (name, title) in zip(
            panels(figure, 3, sharex=True), _PANELS.items(), strict=True
        ):
            looks = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))
            for (colour, marker), (label, members) in zip(looks, series.items(), strict=False):
                x = [row[across] if numeric else _label(row[across]) for row in members]
                y = [math.nan if row.get(name) is None else row[name] for row in members]
                line = "-" if numeric else ""
                axes.plot(x, y, marker + line, color=colour, label=label, markersize=5)
            axes.set(title=title, xlabel=across)
            if _spans_decades([row[name] for row in rows if row.get(name) is not None]):
                axes.set_yscale("log")
            if not numeric:
                axes.tick_params(axis="x", labelrotation=20)
            elif _spans_decades([row[across] for row in rows]):
                axes.set_xscale("log")
            elif all(isinstance(row[across], int) for row in rows):
                whole_ticks(axes.xaxis, 6)
        if 1 < len(series) <= _MOST_IN_LEGEND:
            figure.legend(axes.lines, list(series), loc="outside lower center", ncols=3)
            figure.set_figheight(figure.get_figheight() + 0.07 * len(series))

    return png(draw)


def _label(value: float | str) -> str:
    """A value as a short label. Dollar signs are escaped, or matplotlib would typeset a formula."""
    text = value if isinstance(value, str) else f"{value:g}"
    return (text if len(text) <= 28 else "…" + text[-27:]).replace("$", r"\$")


def _spans_decades(values: list[float]) -> bool:
    return bool(values) and 0 < 50 * min(values) <= max(values)
