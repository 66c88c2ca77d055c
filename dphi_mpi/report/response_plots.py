"""The figures of the responses: over time, the peaks of the inputs, and over frequency."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from dphi_mpi.problem.arrays import Floats
from dphi_mpi.report.frequency import loop_response
from dphi_mpi.report.responses import IMPULSE, STEP, Responses, Traces
from dphi_mpi.report.style import BLUE, MUTED, RED, panels, time_axis

LISTED = 8  # inputs in a ranking
_ROOM = 3.0  # an axis grows for the open loop to at most this many times the closed loops' size
_LONGEST_NAME = 28


def over_time(figure: Figure, responses: Responses) -> None:
    """Draw a row for each test: one state, the largest of all states, and one input."""
    figure.set_figheight(5.3)
    time = np.arange(responses.steps) * (responses.sample_time or 1)
    acted = _short(responses.name("u", responses.input))
    headings = f"An impulse at node {responses.node}", f"A step added to {acted}"
    for test, row in enumerate(np.ravel(figure.subfigures(2, 1, squeeze=False))):
        row.suptitle(headings[test], x=0.005, ha="left", fontweight="bold", parse_math=False)
        place, grid = responses.shown[test], row.subplots(1, 3)
        for traces, style in _loops(responses):
            signals = [traces.states[:, place], traces.largest]
            signals += [] if traces is responses.uncontrolled else [traces.input]
            for axes, signal in zip(grid, signals, strict=False):
                values = traces.padded(signal, test, responses.steps)
                if traces is responses.uncontrolled:
                    values = _make_room(axes, values)
                held = "steps-post" if axes is grid[2] else "default"
                axes.plot(time[: len(values)], values, drawstyle=held, **style)
        state = _short(responses.name("x", int(responses.watched[place])))
        for axes, title in zip(grid, (state, "largest |state| anywhere", acted), strict=True):
            axes.set_title(title, fontweight="normal", parse_math=False)
            axes.set_xlim(0, time[-1])
            time_axis(axes, responses.sample_time)
    row.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def input_peaks(figure: Figure, responses: Responses) -> None:
    """Rank the inputs by their peaks in each test and, if it is known, in the worst case."""
    design, central = responses.design, responses.central
    cases = [
        (title, design.peaks[:, test], central.peaks[:, test] if central else None)
        for test, title in ((IMPULSE, "After the impulse"), (STEP, "Under the step"))
    ]
    if design.worst is not None:
        cases.append(("In the worst case", design.worst, central.worst if central else None))
    count = min(LISTED, len(design.peaks))
    figure.set_figheight(1.25 + 0.21 * count)
    key: dict[str, Any] = {}
    for axes, (title, own, other) in zip(panels(figure, len(cases)), cases, strict=True):
        top, rows = np.argsort(-own, kind="stable")[:count], np.arange(count)
        key["this controller"] = axes.barh(rows, own[top], 0.7, color=BLUE)
        if other is not None:
            (key[responses.central_name],) = axes.plot(other[top], rows, "D", color=RED, ms=4.5)
        names = [_short(responses.name("u", int(index))) for index in top]
        axes.set_yticks(rows, names, parse_math=False, fontsize=8.5)
        axes.set(title=title, xlabel="peak |u|", ylim=(count - 0.4, -0.6))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.grid(axis="y", visible=False)
    figure.legend(list(key.values()), list(key), loc="outside lower center", ncols=2)


def over_frequency(figure: Figure, responses: Responses) -> None:
    """Draw the Bode plot of the loop gain, and the sensitivity."""
    figure.set_figheight(2.9)
    grid = gain, phase, sensitivity = panels(figure, 3)
    middle = None
    for traces, style in _loops(responses):
        if traces is responses.uncontrolled or not (loop := loop_response(responses, traces)):
            continue
        degrees = np.degrees(np.unwrap(np.angle(loop.gain)))
        if (
            middle is None
        ):  # whole turns are chosen so that the phase is near −180° where L is near −1
            middle = abs(loop.sensitivity).argmax()
        degrees -= 360 * np.round((degrees[middle] + 180) / 360)
        with np.errstate(divide="ignore"):
            curves = 20 * np.log10(abs(loop.gain)), degrees, 20 * np.log10(abs(loop.sensitivity))
        for axes, values in zip(grid, curves, strict=True):
            axes.semilogx(loop.frequency, values, **style)
    gain.set(title="Loop gain |L|", ylabel="dB")
    phase.set(title="Phase of L", ylabel="degrees")
    sensitivity.set(title="Sensitivity |S|", ylabel="dB")
    for axes, level in zip(grid, (0, -180, 0), strict=True):
        axes.axhline(level, color=MUTED, linewidth=0.8, zorder=1)
        axes.set(xlabel=f"frequency, {frequency_unit(responses)}", xmargin=0)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    phase.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.5, 3, 4.5, 9, 10]))
    figure.legend(*gain.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def frequency_unit(responses: Responses) -> str:
    """The unit of the frequencies in a `LoopResponse`."""
    return "rad per step" if responses.sample_time is None else "rad per unit of time"


def _loops(responses: Responses) -> Iterator[tuple[Traces, dict[str, Any]]]:
    """Each loop with the style of its curves. The open loop comes last."""
    yield responses.design, {"color": BLUE, "linewidth": 2.2, "label": "this controller"}
    if responses.central:
        label = responses.central_name
        yield responses.central, {"color": RED, "dashes": (3, 3), "linewidth": 1.6, "label": label}
    style = {"color": MUTED, "linewidth": 1, "zorder": 1.8, "label": "without control"}
    yield responses.uncontrolled, style


def _make_room(axes: Axes, values: Floats) -> Floats:
    """Fix an axis so that the open loop does not flatten the curves on it.

    Returns the open loop's values until they are far outside: an unstable oscillation would
    otherwise fill the plot with upright strokes.
    """
    low, high = axes.get_ylim()
    size = max(abs(low), abs(high))
    if abs(values).max() <= _ROOM * size:
        return values
    inside = values[: np.argmin(abs(values) <= _ROOM * size) + 1]
    low, high = min(low, max(inside.min(), -1.5 * size)), max(high, min(inside.max(), 1.5 * size))
    axes.set_ylim(low, high)
    return inside


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:13]}…{name[-14:]}"
