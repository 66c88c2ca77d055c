"""What a result guarantees, in words. Every figure is rounded to the safe side."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from dphi_mpi.problem.diagnosis import as_flags
from dphi_mpi.problem.settings import Settings, Uncertainty
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.tolerances import AGREEMENT, MODEL_HEADROOM
from dphi_mpi.results.summary import Summary

CRITERION_NAMES = {"nu": "ν", "l1": "L1", "linf": "L∞"}  # as they are shown to people
PREDICTOR = "predictor LQG"  # u(t) depends on y up to t − 1 only

_CENTRAL_NAMES = {"state": "LQR", "full-control": "Kalman filter", "output": "LQG"}
_NAMED_NODES = 8
_LOOSE = 0.01  # a range that is wider than this share of its upper end gets a sentence of its own
_COUNTS = dict(enumerate(["three", "four", "five", "six", "seven", "eight", "nine"], 3))
_GAINS = {"l1": "peak-to-peak gain", "linf": "gain in summed magnitude"}
_COSTS = {"h2": "an H2", "l1": "an L1", "linf": "an L∞", "max": "a largest-entry"}
_NO_STEADY_ERROR = (
    "The tracked outputs, as measured, have no steady error under constant disturbances and "
    "references. β and the cost are those of the plant with the sums of their errors."
)
_NO_OPTIMUM = (
    "Under approximate containment every method is a local search, and proves no optimum: a better "
    "controller may exist."
)


def verdict(summary: Summary) -> list[str]:
    """Sentences for people, from a run's summary. The first is the headline."""
    status, message = summary.status, summary.message.rstrip(".")
    sentences = [f"{status.replace('-', ' ').capitalize()}{': ' * bool(message)}{message}."]
    if summary.advice:
        sentences.append(f"This was tried, and gives a controller: {as_flags(summary.advice)}")
    if summary.proof_cover is not None:
        sentences.append(cover_in_words(summary.proof_cover))
    if summary.beta is None or summary.cost is None:
        return sentences
    settings = summary.settings
    sentences.append(_guarantee(summary.beta, settings.uncertainty))
    if settings.tracking.outputs:
        sentences.append(_NO_STEADY_ERROR)
    cost = f"{_COSTS[settings.performance.norm]} cost of {summary.cost:.7g}"
    if summary.beta_range is None or summary.cost_range is None:
        sentences.append(f"β is {summary.beta:.6g}, at {cost}.")
    else:
        sentences.append(
            f"β is at most {rounded_up(summary.beta, 6)}, at {cost}. Containment is approximate, "
            "so β is a proved upper bound for the true closed loop."
        )
        sentences += _looseness(summary.beta_range, summary.cost_range)
    if central := summary.central_cost:
        sentences.append(
            f"The cost is {summary.cost / central:,.2f} times that of the "
            f"{central_name(settings)}, {central:.7g}, which has no limit on hops, horizon or β."
        )
    if (slack := settings.algorithm.cost_slack) and summary.history:
        sentences.append(
            f"cost_slack allows {100 * slack:g}% more than the nominal cost, which is "
            f"{summary.history[0].cost or 0:.7g}."
        )
    if points := summary.frontier:
        sentences.append(
            f"The frontier has {len(points)} controller{'s' * (len(points) > 1)}, and this has "
            f"the least β. The nominal one has a β of {rounded_up(points[0].beta, 6)}, at a cost "
            f"of {points[0].cost:.7g}."
        )
    if summary.cost_note:
        sentences.append(summary.cost_note)
    if (size := settings.uncertainty.size) is not None:
        sentences.append(_worst_gain(summary.worst_gain, size, settings.approximate))
    if lower := summary.beta_lower_bound:
        sentences.append(
            f"Proved: no controller with this horizon and locality has a β below "
            f"{rounded_down(lower, 6)}, so none has a margin above {rounded_up(1 / lower, 6)}."
        )
    if nodes := summary.limiting_nodes:
        more = f" and {len(nodes) - _NAMED_NODES} more" if len(nodes) > _NAMED_NODES else ""
        sentences.append(
            f"The margin is limited at node{'s' * (len(nodes) > 1)} "
            f"{', '.join(map(str, nodes[:_NAMED_NODES]))}{more}: another actuator or hop would "
            "help most there."
        )
    if status in (Status.SOLVED, Status.TARGET_MISSED):
        sentences += _caveats(settings, summary.beta_lower_bound)
    return sentences


def central_name(settings: Settings) -> str:
    """The name of the centralised optimal controller for this kind of feedback."""
    return PREDICTOR if settings.has_observer else _CENTRAL_NAMES[settings.feedback]


def cover_in_words(cover: float) -> str:
    """What a certificate of infeasibility with this cover rules out."""
    return (
        "The certificate covers every response in which no state, and no input's effect on a "
        f"state, exceeds {float(rounded_down(cover, 1)):.0e} times the disturbance."
    )


def _guarantee(beta: float, uncertainty: Uncertainty) -> str:
    if uncertainty.models:
        share = MODEL_HEADROOM * (1 - AGREEMENT) / beta if beta else math.inf
        return _on_models(len(uncertainty.models), share)
    if beta == 0:
        return "The loop is stable for any Δ: its output never comes back to its input."
    margin, criterion = (1 - AGREEMENT) / beta, uncertainty.criterion
    blocks = uncertainty.blocks
    kind = uncertainty.kind
    if errors := kind.summed_error if criterion == "nu" else kind.each_error:
        return f"The loop is stable {errors.format(percent=rounded_down(100 * margin, 3))}."
    if criterion == "nu":
        parts = "the entries of all nodes' blocks" if blocks else "all channels"
        bound = f"the sum of the gains of {parts} is"
    else:
        bound = f"the {_GAINS[criterion]} of each {'node' if blocks else 'channel'} is"
    return (
        f"The loop is stable for any Δ, even nonlinear and time-varying, in which {bound} at most "
        f"{rounded_down(margin, 4)}."
    )


def _on_models(count: int, share: float) -> str:
    """The guarantee for `count` models, if it holds for `share` times their deviations."""
    if count == 1:
        models, their, between = "the other model", "its deviation", "between it and the plant"
    else:
        their, between = "their deviations", "among them"
        models = "both models" if count == 2 else f"all {_COUNTS.get(count, count)} models"
    if share < 1:
        return (
            f"Stability on {models} is NOT proved, since β is above 1. It is proved for up to "
            f"{rounded_down(100 * share, 3)}% of {their} from the plant, also while switching."
        )
    sentence = f"The loop is stable on {models}, on any mixture, and while switching {between}."
    if 1.01 <= share < math.inf:
        sentence += f" That holds for up to {rounded_down(share, 3)} times {their} from the plant."
    return sentence


def _looseness(beta: tuple[float, float], cost: tuple[float, float]) -> list[str]:
    """How far the true closed loop's β and cost can be from the reported ones."""
    (least_beta, most_beta), (least_cost, most_cost) = beta, cost
    sentences, tight = [], []
    if least_beta >= (1 - _LOOSE) * most_beta:
        tight.append(("β", 1 - least_beta / most_beta if most_beta else 0))
    elif least_beta > 0:
        sentences.append(
            f"The bound may be loose: the true β at this scaling is between "
            f"{rounded_down(least_beta, 4)} and {rounded_up(most_beta, 4)}, so the true margin may "
            f"be up to {rounded_up(100 * (most_beta / least_beta - 1), 2)}% larger."
        )
    else:
        sentences.append("The bound may be very loose: the true β may be anywhere below it.")
    if least_cost >= (1 - _LOOSE) * most_cost:
        tight.append(("cost", 1 - least_cost / most_cost if most_cost else 0))
    else:
        sentences.append(
            f"The cost is only an estimate: the true cost is between {rounded_down(least_cost, 4)} "
            f"and {rounded_up(most_cost, 4)}."
        )
    if tight:
        known = (
            f"the true {name} is known to {rounded_up(max(100 * gap, 0.001), 1)}%"
            for name, gap in tight
        )
        sentences.append("T" + ", and ".join(known)[1:] + ".")
    return sentences


def _worst_gain(gain: float | None, size: float, approximate: bool) -> str:
    if gain is None and approximate:
        return f"Under a Δ of size {size:g}, no bound on the gain from disturbances is proved."
    if gain is None:
        return f"Under a Δ of size {size:g}, the gain from disturbances has no bound."
    return (
        f"Under any Δ within {size:g}, the gain from weighted disturbances to weighted states and "
        f"inputs is at most {rounded_up(gain, 6)}."
    )


def _caveats(settings: Settings, lower_bound: float | None) -> list[str]:
    """What the method does not promise about its controller."""
    method = settings.algorithm.entry
    if settings.approximate:
        return [] if method.single_step else [_NO_OPTIMUM]
    unproved = method.caveat_without_lower_bound if lower_bound is None else None
    return [caveat for caveat in (method.caveat, unproved) if caveat]


def rounded_down(value: float, digits: int) -> str:
    """The value rounded down to this many significant digits."""
    return _rounded(value, Context(digits, ROUND_FLOOR))


def rounded_up(value: float, digits: int) -> str:
    """The value rounded up to this many significant digits."""
    return _rounded(value, Context(digits, ROUND_CEILING))


def _rounded(value: float, context: Context) -> str:
    return f"{float(context.create_decimal(str(value))):.9g}"
