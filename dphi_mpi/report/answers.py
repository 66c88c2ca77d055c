"""The part of the page that answers an engineer's first questions: its figures and its words."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dphi_mpi.control.central import MOST_SIGNALS, small_problem
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.report import network_map, response_plots
from dphi_mpi.report.analysis import RunAnalysis
from dphi_mpi.report.frequency import LoopResponse, loop_response
from dphi_mpi.report.responses import IMPULSE, STEP, Responses


def sizes_in_words(run: RunAnalysis) -> str:
    """What it takes to run the controller. Empty if there is none."""
    if run.messages is None:
        return ""
    settings, (total, most, numbers) = run.summary.settings, run.messages
    text = (
        f"The controller's taps reach up to {_counted(settings.locality.hops, 'hop')}, over a"
        f" horizon of {_counted(settings.horizon, 'step')}."
    )
    if not total:
        return f"{text} The nodes need no messages."
    return (
        f"{text} In each step the nodes send {_counted(total, 'message')} with"
        f" {_counted(numbers, 'number')} in all, and no node sends more than {most:,}."
    )


def figures(run: RunAnalysis) -> Iterator[tuple[str, str, str, Callable[..., None], Any]]:
    """Each figure's file name, title and caption, its drawing function, and that one's data."""
    if found := run.responses:
        title = "Disturbance and step responses"
        yield "responses", title, _time_caption(found), response_plots.over_time, found
        title = "How large the inputs get"
        yield "inputs", title, _input_caption(found), response_plots.input_peaks, found
        if loop := loop_response(found, found.design):
            title, caption = "The loop over frequency", _frequency_caption(found, loop)
            yield "loop", title, caption, response_plots.over_frequency, found
    if (network := run.network) and network.nodes > 1:
        yield "network", "The network", _network_caption(network), network_map.draw, network


def left_out(run: RunAnalysis) -> Iterator[str]:
    """A sentence for each thing that the figures would show, but cannot for this plant."""
    if (found := run.responses) is None:
        return
    design, name = found.design, found.central_name
    if small_problem(found.problem) is None:
        yield (
            f"The {name} is left out: it is not computed for more than {MOST_SIGNALS} states,"
            " inputs or measurements."
        )
    elif found.central is None:
        yield f"The {name} is left out: none was found that stabilises this plant."
    elif design.settled and (
        not found.central.settled or (design.worst is not None and found.central.worst is None)
    ):
        yield f"The {name} settles so slowly that it is left out of some panels."
    if not design.settled:
        yield (
            f"The responses were followed for {len(design.input) - 1:,} steps, and had not died"
            " out. The peaks are those up to then. The frequency plot and the inputs' worst case"
            " need the whole response, and are left out."
        )
        return
    if design.worst is None:
        yield "The inputs' worst case is left out: it would take too long for this plant."
    if loop_response(found, design) is None:
        yield (
            "The frequency plot is left out: no loop passes through"
            f" {found.name('u', found.input)}, where it would be opened."
        )


def _time_caption(found: Responses) -> str:
    text = (
        f"The plant starts at rest, with no Δ and no noise. Above, a disturbance of 1 hits every"
        f" state of node {found.node} for one step. Below, a constant 1 is added to"
        f" {found.name('u', found.input)}, as a load would be. On the left is the state there that"
        " moves most, and on the right what the controller puts out at that input."
    )
    if found.problem.settings.approximate:
        text += " This is the true closed loop, which outlasts the horizon."
    size = found.uncontrolled.largest
    if not np.isfinite(size).all() or size.max() > 1e6 * found.design.largest.max():
        return text + " Without control the state grows a millionfold or more, and leaves the plot."
    return text + (
        f" Without control the largest state reaches {size[:, IMPULSE].max():.3g} above and"
        f" {size[:, STEP].max():.3g} below within the time shown; a curve ends where it is far"
        " outside its plot."
    )


def _input_caption(found: Responses) -> str:
    def largest(peaks: Floats) -> str:
        return f"{peaks.max():.3g} ({found.name('u', int(peaks.argmax()))})"

    design = found.design
    text = (
        f"The largest input is {largest(design.peaks[:, IMPULSE])} after the impulse, and"
        f" {largest(design.peaks[:, STEP])} under the step."
    )
    if design.worst is not None:
        text += (
            " The worst case is over all disturbances that stay within ±1 on every state, without"
            f" Δ or noise: an input then reaches {largest(design.worst)}."
        )
    text += (
        " The peaks grow in proportion to the disturbance, and the design assumes no saturation."
    )
    if (count := len(design.peaks)) > response_plots.LISTED:
        text += f" Each panel has the {response_plots.LISTED} largest of {count:,} inputs."
    return text


def _frequency_caption(found: Responses, loop: LoopResponse) -> str:
    peak, where = loop.peak
    return (
        f"The loop is opened at {found.name('u', found.input)}, with all other loops closed. L is"
        " its gain, and S = 1/(1 + L) the factor by which feedback changes a disturbance there;"
        f" without control it is 0 dB. |S| peaks at about {peak:.3g}, or {20 * np.log10(peak):.1f}"
        f" dB, at {where:.3g} {response_plots.frequency_unit(found)}. This is one loop at a time:"
        " only the margin covers errors in several channels at once."
    )


def _network_caption(network: network_map.NetworkMap) -> str:
    text = "Each link is one hop."
    if network.weight.any():
        text += (
            " The darker a node, the more of the strongest feedback through Δ passes through it,"
            " and so the more it limits the margin."
        )
    if (drawn := len(network.labels)) < network.nodes:
        text += (
            f" Of {network.nodes:,} nodes, the {drawn} nearest to node {network.centre} are drawn."
        )
    return text + " The places follow from the hops, and are not geographic."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
