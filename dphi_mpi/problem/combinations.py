"""Settings that are each valid but make no sense together."""

from __future__ import annotations

from collections.abc import Iterator

from dphi_mpi.problem.settings import SIGNAL_KEYS, Settings, Uncertainty


def conflicts(settings: Settings) -> Iterator[str]:
    """A message, with its key and reason, for each senseless combination."""
    yield from _method_conflicts(settings)
    yield from _uncertainty_conflicts(settings)
    if settings.locality.delay and settings.locality.speed is None:
        yield (
            "locality.delay: a delay needs locality.speed, since tap p reaches "
            "speed · (p − delay) hops"
        )
    for key in SIGNAL_KEYS.values():
        weight = getattr(settings.performance, key)
        if isinstance(weight, int | float) and weight < 0:
            yield f"performance.{key}: a weight cannot be negative, and this is {weight:g}"


def absent_factor(settings: Settings) -> tuple[str, str] | None:
    """The factor of Δ that must be zero under this feedback, and the message if it is not."""
    if settings.feedback == "full-control":
        return "Hu", (
            "uncertainty.input: must be 0 under full control, which has no input block for Δ to "
            "read; use uncertainty.noise, or feedback: output"
        )
    if settings.feedback == "state":
        return "Ev", (
            "uncertainty.noise: must be 0 under state feedback, which has no measurement for Δ "
            "to enter; use uncertainty.input, or feedback: output"
        )
    return None


def lines_conflict(key: str) -> str:
    return f"uncertainty.{key}: channels: lines sets H and E itself; remove this key"


def _method_conflicts(settings: Settings) -> Iterator[str]:
    algorithm, uncertainty = settings.algorithm, settings.uncertainty
    method = algorithm.method
    if method in ("fixed-scaling", "best-cost") and algorithm.beta_max is None:
        yield f"algorithm.beta_max: {method} finds the least cost at a given β; give one"
    if method == "robust-performance" and uncertainty.size is None:
        yield "uncertainty.size: robust-performance needs the size of the Δ that it is to withstand"
    if method == "best-cost" and settings.performance.norm != "h2":
        yield (
            f"performance.norm: best-cost follows the gradient of the h2 cost, and the "
            f"{settings.performance.norm} cost has none; use h2, or method: minimize"
        )
    if algorithm.d_step == "consensus" and uncertainty.criterion != "nu" and method != "randomize":
        yield (
            f"algorithm.d_step: consensus solves a linear programme, and minimising β is one "
            f"only for nu; for {uncertainty.criterion} use propagation or bisection"
        )
    if algorithm.d_step == "bisection" and method == "randomize":
        yield (
            "algorithm.d_step: bisection searches for the least β, while randomize asks for any "
            "scaling at a given β; use consensus or propagation"
        )


def _uncertainty_conflicts(settings: Settings) -> Iterator[str]:
    uncertainty = settings.uncertainty
    if uncertainty.size is not None and uncertainty.criterion == "nu":
        yield (
            "uncertainty.size: the worst gain is measured in the criterion's induced norm, "
            "and nu is not one; use l1 or linf"
        )
    if uncertainty.size is not None and uncertainty.blocks:
        yield (
            "uncertainty.size: the worst gain is known only for a diagonal Δ; "
            "remove this key or uncertainty.blocks"
        )
    if uncertainty.channels == "lines":
        if uncertainty.blocks:
            yield "uncertainty.blocks: a line joins two nodes, so its channel is in no node's block"
        plain = Uncertainty(uncertainty.criterion)
        for key in SIGNAL_KEYS.values():
            if getattr(uncertainty, key) != getattr(plain, key):
                yield lines_conflict(key)
    if absent := absent_factor(settings):
        factor = uncertainty.input if absent[0] == "Hu" else uncertainty.noise
        if isinstance(factor, int | float) and factor:
            yield absent[1]
