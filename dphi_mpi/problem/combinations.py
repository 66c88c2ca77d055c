"""Settings that are each valid but make no sense together."""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter

from dphi_mpi.problem.settings import SIGNAL_KEYS, Settings, Uncertainty


def conflicts(settings: Settings) -> Iterator[str]:
    """A message, with its key and reason, for each senseless combination."""
    yield from _method_conflicts(settings)
    yield from _uncertainty_conflicts(settings)
    if settings.tracking.outputs and settings.feedback == "full-control":
        yield (
            "tracking.outputs: full control acts on every state, and so could cancel the sums of "
            "the errors instead of the errors; use feedback: output, with B = I for the same plant"
        )
    if settings.approximate:
        yield from _approximate_conflicts(settings)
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


def factor_conflict(settings: Settings, key: str) -> str:
    """The message for an H or E that is given, though the kind of channel sets them."""
    uncertainty = settings.uncertainty
    kind = "uncertainty.models" if uncertainty.models else f"channels: {uncertainty.channels}"
    return f"uncertainty.{key}: {kind} sets H and E itself; remove this key"


def _method_conflicts(settings: Settings) -> Iterator[str]:
    algorithm, uncertainty = settings.algorithm, settings.uncertainty
    method, entry = algorithm.method, algorithm.entry
    for key, reason in entry.needs.items():
        if attrgetter(key)(settings) is None:
            yield f"{key}: {method} {reason}"
    yield from entry.conflicts(settings)
    if (
        algorithm.d_step == "consensus"
        and uncertainty.criterion != "nu"
        and entry.least_beta_d_step
    ):
        yield (
            f"algorithm.d_step: consensus solves a linear programme, and minimising β is one "
            f"only for nu; for {uncertainty.criterion} use propagation or bisection"
        )
    if algorithm.d_step == "bisection" and not entry.least_beta_d_step:
        yield (
            f"algorithm.d_step: bisection searches for the least β, while {method} asks for any "
            "scaling at a given β; use consensus or propagation"
        )


def _approximate_conflicts(settings: Settings) -> Iterator[str]:
    if settings.solver.backend != "kernel":
        yield (
            f"solver.backend: {settings.solver.backend} solves the columns of exact containment, "
            "and approximate containment has no such problems; remove this key"
        )
    if settings.algorithm.d_step == "consensus":
        yield (
            "algorithm.d_step: consensus needs M entry by entry, and approximate containment has "
            "only bounds on its sums; use propagation or bisection"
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
    yield from uncertainty.kind.conflicts(settings)
    if uncertainty.kind.factors is not None:
        plain = Uncertainty(uncertainty.criterion)
        for key in SIGNAL_KEYS.values():
            if getattr(uncertainty, key) != getattr(plain, key):
                yield factor_conflict(settings, key)
    if absent := absent_factor(settings):
        factor = uncertainty.input if absent[0] == "Hu" else uncertainty.noise
        if isinstance(factor, int | float) and factor:
            yield absent[1]
