"""What a result guarantees, in words. Every figure is rounded to the safe side."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from dphi_mpi.problem.diagnosis import as_flags
from dphi_mpi.problem.method_table import MethodEntry
from dphi_mpi.problem.settings import Uncertainty
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.tolerances import AGREEMENT
from dphi_mpi.results.summary import Summary

CRITERION_NAMES = {"nu": "ν", "l1": "L1", "linf": "L∞"}  # as they are shown to people

_NAMED_NODES = 8
_GAINS = {"l1": "peak-to-peak gain", "linf": "gain in summed magnitude"}
_COSTS = {"h2": "an H2", "l1": "an L1", "linf": "an L∞", "max": "a largest-entry"}


def verdict(summary: Summary) -> list[str]:
    """Sentences for people, from a run's summary. The first is the headline."""
    status, message = summary.status, summary.message.rstrip(".")
    sentences = [f"{status.replace('-', ' ').capitalize()}{': ' * bool(message)}{message}."]
    if summary.advice:
        sentences.append(f"This was tried, and gives a controller: `{as_flags(summary.advice)}`")
    if summary.beta is None or summary.cost is None:
        return sentences
    settings = summary.settings
    sentences += [
        _guarantee(summary.beta, settings.uncertainty),
        f"β is {summary.beta:.6g}, at {_COSTS[settings.performance.norm]} cost of "
        f"{summary.cost:.7g}.",
    ]
    if (size := settings.uncertainty.size) is not None:
        sentences.append(_worst_gain(summary.worst_gain, size))
    if lower := summary.beta_lower_bound:
        sentences.append(
            f"Proved: no controller with this horizon and locality has a β below "
            f"{_down(lower, 6)}, so none has a margin above {_up(1 / lower, 6)}."
        )
    if nodes := summary.limiting_nodes:
        more = f" and {len(nodes) - _NAMED_NODES} more" if len(nodes) > _NAMED_NODES else ""
        sentences.append(
            f"The margin is limited at node{'s' * (len(nodes) > 1)} "
            f"{', '.join(map(str, nodes[:_NAMED_NODES]))}{more}: another actuator or hop would "
            "help most there."
        )
    if status in (Status.SOLVED, Status.TARGET_MISSED):
        sentences += _caveats(settings.algorithm.entry, summary.beta_lower_bound)
    return sentences


def _guarantee(beta: float, uncertainty: Uncertainty) -> str:
    if beta == 0:
        return "The loop is stable for any Δ: its output never comes back to its input."
    margin, criterion = (1 - AGREEMENT) / beta, uncertainty.criterion
    blocks = uncertainty.blocks
    kind = uncertainty.kind
    if errors := kind.summed_error if criterion == "nu" else kind.each_error:
        return f"The loop is stable for {errors.format(percent=_down(100 * margin, 3))}."
    if criterion == "nu":
        parts = "the entries of all nodes' blocks" if blocks else "all channels"
        bound = f"the sum of the gains of {parts} is"
    else:
        bound = f"the {_GAINS[criterion]} of each {'node' if blocks else 'channel'} is"
    return (
        f"The loop is stable for any Δ, even nonlinear and time-varying, in which {bound} at most "
        f"{_down(margin, 4)}."
    )


def _worst_gain(gain: float | None, size: float) -> str:
    if gain is None:
        return f"Under a Δ of size {size:g}, the gain from disturbances has no bound."
    return (
        f"Under any Δ within {size:g}, the gain from weighted disturbances to weighted states and "
        f"inputs is at most {_up(gain, 6)}."
    )


def _caveats(method: MethodEntry, lower_bound: float | None) -> list[str]:
    """What the method does not promise about its controller."""
    unproved = method.caveat_without_lower_bound if lower_bound is None else None
    return [caveat for caveat in (method.caveat, unproved) if caveat]


def _down(value: float, digits: int) -> str:
    """The value rounded down to this many significant digits."""
    return _rounded(value, Context(digits, ROUND_FLOOR))


def _up(value: float, digits: int) -> str:
    """The value rounded up to this many significant digits."""
    return _rounded(value, Context(digits, ROUND_CEILING))


def _rounded(value: float, context: Context) -> str:
    return f"{float(context.create_decimal(str(value))):.9g}"
