"""`synthesize`: the Python counterpart of `dphi run`, with a config's keys as its keywords."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from dphi_mpi.api.defaults import DefaultNumber, DefaultWord
from dphi_mpi.api.job import joined
from dphi_mpi.api.plant import Matrix, PathLike, Plant
from dphi_mpi.api.result import Result
from dphi_mpi.api.share import in_memory
from dphi_mpi.driver.destination import Destination
from dphi_mpi.driver.first_run import FirstRun
from dphi_mpi.driver.run import run
from dphi_mpi.driver.specification import Specification
from dphi_mpi.network.failure import together
from dphi_mpi.problem.checks import parse_settings
from dphi_mpi.problem.settings import (
    ARRAY_KEYS,
    Channels,
    ContainmentKind,
    Criterion,
    Feedback,
    Method,
    Norm,
    Settings,
)
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.unset import auto_keys, first_run_choices, with_numbers, with_values

if TYPE_CHECKING:
    from dphi_mpi.phi_step.backends.extension import Column

Weight: TypeAlias = float | Matrix | Mapping[str, Any]

_AS_PLANT = "(given as a Plant; its channels are stored with the plant)"  # in place of a file

# The keywords that have the name of a config key, by the section of that key.
SECTIONS = {
    "locality": ("hops", "speed", "delay", "containment"),
    "performance": ("norm",),
    "uncertainty": ("criterion", "blocks", "channels", "size", "models"),
    "tracking": (),
    "algorithm": (
        *("method", "beta_step", "beta_max", "cost_max", "beta_weight"),
        *("d_step", "seed", "max_iterations", "cost_slack", "points"),
    ),
    "solver": ("backend", "tolerance", "scaling_tolerance", "max_rounds", "coupled"),
}


_EXACT: Any = DefaultWord("exact")
_STATES: Any = DefaultWord("states")
_MINIMIZE: Any = DefaultWord("minimize")
_ONE = DefaultNumber(1)


def synthesize(
    plant: Plant,
    *,
    horizon: int | Literal["auto"] | None = None,
    hops: int | Literal["auto"] | None = None,
    criterion: Criterion | None = None,
    feedback: Feedback = "state",
    speed: float | None = None,
    delay: float = 0,
    containment: ContainmentKind = _EXACT,
    graph: Matrix | Mapping[str, Any] | None = None,
    Qx: Weight = 1,
    Qu: Weight = 1,
    Qw: Weight = 1,
    Qv: Weight = 1,
    norm: Norm = "h2",
    Hx: Weight = _ONE,
    Hu: Weight = 0,
    Ew: Weight = _ONE,
    Ev: Weight = 0,
    blocks: Literal["node"] | None = None,
    channels: Channels = _STATES,
    models: Sequence[Plant] | None = None,
    size: float | None = None,
    tracking: Literal["measurements"] | Matrix | Mapping[str, Any] | None = None,
    tracking_weight: Weight = 1,
    method: Method = _MINIMIZE,
    beta_step: float = 0.05,
    beta_max: float | None = None,
    cost_max: float | None = None,
    cost_slack: float | None = None,
    points: int = 8,
    beta_weight: float | None = None,
    d_step: Literal["consensus", "propagation", "bisection"] | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    backend: Literal["kernel", "osqp", "cvxpy"] | None = None,
    tolerance: float | None = None,
    scaling_tolerance: float | None = None,
    max_rounds: int | None = None,
    coupled: Literal["admm", "interior-point"] | None = None,
    limits: Mapping[str, float] | None = None,
    extension: Callable[[Column], Any] | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> Result:
    """Find a local controller with a proved margin. Under mpirun, all ranks share the work.

    A keyword means what the config key of its name means; None leaves the key at its default.
    A problem without a solution is a `Result` with that status. Bad input raises `InputError`.

    A call that leaves out any of `horizon`, `hops` and `criterion` is a first run, as that of
    `dphi run PLANT`. What it does not give is then chosen: "auto" hops and horizon, approximate
    containment, "l1" with `channels="inputs"` ("lines" for a grid), and "best-cost" with a
    `cost_slack` of 0.1. A call with all three has the defaults of a config, which are those shown.

    Args:
        horizon: the number of taps, or "auto".
        hops: how far a disturbance may spread, and a node may talk; or "auto".
        containment: "exact" makes every disturbance die out within the hops and the horizon.
            "approximate" lets it go further, which a plant with few actuators needs.
        graph: a nodes × nodes matrix whose non-zeros say which nodes can talk. Hops count on it.
        criterion: "l1" and "linf" bound each channel of Δ, and "nu" bounds their sum.
        Qx, Qu, Qw, Qv: the penalties on x and u, and the variances of w and v.
        Hx, Hu, Ew, Ev: Δ reads z = Hx x + Hu u, and its output q enters as w = Ew q, v = Ev q.
            Each of these eight is a number, a vector (a diagonal) or a matrix. A number s
            stands for s I, but for Hu it is s B and for Ev it is s C.
        channels: "inputs", "sensors" or "lines" sets H and E, so that Δ is the relative error of
            each actuator, sensor or power line.
        models: other `Plant`s of the same system, which set H and E. With β ≤ 1 the loop is stable
            on each, on any mixture, and while switching among them.
        tracking: "measurements", or a matrix with a row per output and a column per state. These
            outputs follow the `reference` of `Controller.step` with no steady error.
        tracking_weight: the penalty on the sums of their errors; a larger one settles faster.
        limits: the config's `limits` section, as a mapping.
        extension: with `backend="cvxpy"`, a function that is called once with each `Column`,
            and returns cvxpy constraints and costs to add to that column's problem.
        out: a folder for checkpoints and the result; `resume` and `overwrite` refer to it.
        verbose: print what `dphi run` prints.

    >>> result = synthesize(
    ...     Plant.ring(), horizon=30, hops=2, criterion="linf", Qu=50, Hu=1, method="nominal"
    ... )
    >>> print(f"{result.status}: margin {result.margin:.2f} at cost {result.cost:.2f}")
    solved: margin 0.18 at cost 1124.65
    """
    # The arguments by name, which `SECTIONS` looks up. This must stay the first statement.
    keywords = dict(locals())
    comm = joined("synthesize")
    with comm.phase("set-up"), together(comm):
        specification = _specification(plant, keywords)
        destination = Destination(
            None if out is None else Path(out).expanduser(), resume, overwrite
        )
    try:
        finished = run(specification, comm, destination, extension=extension, verbose=verbose)
    finally:
        comm.disconnect()
    outcome = finished.outcome
    design = in_memory(outcome.design) if resume else outcome.design
    return Result(finished.part, design, finished.summary, outcome.proof, outcome.frontier)


def _specification(plant: Plant, keywords: dict[str, Any]) -> Specification:
    """What the arguments of `synthesize` ask for, with each keyword checked as its config key."""
    if not isinstance(plant, Plant):
        raise InputError(
            f"plant: expected a Plant, not a {type(plant).__name__}; use Plant(A, B),"
            " Plant.from_control(system) or Plant.from_file(path)"
        )
    tree = {key: keywords[key] for key in ("feedback", "horizon", "limits")}
    for section, keys in SECTIONS.items():
        tree[section] = {key: keywords[key] for key in keys}
    arrays = {name: keywords[name] for name in ARRAY_KEYS if _is_array(keywords[name])}
    for name, (section, key) in ARRAY_KEYS.items():
        tree[section][key] = None if name in arrays else keywords[name]
    if (models := keywords["models"]) is not None:
        _check_models(models)
        tree["uncertainty"]["models"] = [_AS_PLANT] * len(models)
    first_run = None
    if any(keywords[name] is None for name in ("horizon", "hops", "criterion")):
        first_run = FirstRun(first_run_choices(_given(keywords), has_lines=plant._has_lines))
        tree = with_values(tree, first_run.choices)
    settings, auto = parse_settings(with_numbers(tree)), auto_keys(tree)
    _check_extension(keywords["extension"], settings, auto)
    for number, model in enumerate(models or (), 1):
        if model._state_feedback_only and settings.feedback != "state":
            raise InputError(f"models: model {number}: {model._state_feedback_only}")
    in_memory_models = tuple(model._dynamics for model in models or ())
    specification = plant._specification(settings, arrays)
    return replace(specification, models=in_memory_models, auto=auto, first_run=first_run)


def _given(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords that the caller gave, as a config's tree."""
    places = {key: f"{section}.{key}" for section, keys in SECTIONS.items() for key in keys}
    places |= {name: ".".join(place) for name, place in ARRAY_KEYS.items()}
    defaults = synthesize.__kwdefaults__ or {}
    names = (name for name in defaults if keywords[name] is not defaults[name])
    return with_values({}, {places.get(name, name): keywords[name] for name in names})


def _check_models(models: object) -> None:
    listed = isinstance(models, Sequence) and all(isinstance(each, Plant) for each in models)
    if not (listed and models):
        raise InputError(
            "models: expected a list of one or more Plants, as in [Plant(A, B)] or"
            " [Plant.from_file(path)]"
        )


def _is_array(value: object) -> bool:
    """Whether a weight is a vector or a matrix, and not a number or the name of a file."""
    plain = value is None or isinstance(value, numbers.Number | str | Mapping)
    return not plain and getattr(value, "shape", None) != ()


def _check_extension(extension: object, settings: Settings, auto: tuple[str, ...]) -> None:
    if extension is None:
        return
    if auto:
        raise InputError(f"{auto[0]}: an extension is written for given sizes, so not for auto")
    if not callable(extension):
        raise InputError("extension: expected a function that takes a column")
    if settings.solver.backend != "cvxpy":
        raise InputError('extension: adds cvxpy expressions, so it needs backend="cvxpy"')
