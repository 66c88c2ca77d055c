"""From a user's arrays and settings to a checked problem. Every refusal is an InputError."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, Sparse, identity, is_diagonal, sparse
from dphi_mpi.problem.combinations import absent_factor, conflicts, factor_conflict
from dphi_mpi.problem.limits import check_coupling, check_horizon
from dphi_mpi.problem.matrices import (
    precision,
    real_array,
    real_matrix,
    require_shape,
    semidefinite_weight,
    size_text,
    symmetric_weight,
)
from dphi_mpi.problem.model import FACTORS, SHAPES, Dynamics, Problem
from dphi_mpi.problem.parsing import parse
from dphi_mpi.problem.settings import ARRAY_KEYS, AS_ARRAY, MATRIX_KEYS, MatrixFile, Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.tracking.outputs import tracked_outputs
from dphi_mpi.problem.tracking.sums import with_sums

_NOUNS = {"x": "state", "u": "input", "v": "measurement", "z": "channel"}
_SYMBOLS = {"tracking": "the matrix", "tracking_weight": "the weight"}


def parse_settings(mapping: Mapping[str, Any]) -> Settings:
    """Everything in a config but the plant.

    >>> given = {"horizon": 30, "locality": {"hops": 2}, "uncertainty": {"criterion": "Linf"}}
    >>> parse_settings(given).uncertainty.criterion
    'linf'
    """
    settings = parse(mapping, Settings)
    check_settings(settings)
    return settings


def check_settings(settings: Settings) -> None:
    """Refuse keys that are each valid but make no sense together."""
    for conflict in conflicts(settings):
        raise InputError(conflict)
    check_horizon(settings)


def checked_dynamics(a: Any, b: Any, c: Any = None, state_node: Any = None) -> Dynamics:
    """A plant from dense or sparse arrays. The numbers in `state_node` become the nodes' labels."""
    a = real_matrix(a, "A")
    states = a.shape[0]
    if a.shape[1] != states:
        raise InputError(f"A is {size_text(a.shape)} but must be square")
    b = real_matrix(b, "B")
    require_shape(b, "B", (states, None), "one for each state")
    c = identity(states) if c is None else real_matrix(c, "C", vector="row")
    require_shape(c, "C", (None, states), "one for each state")
    if state_node is None:
        return Dynamics(a, b, c, np.arange(states))
    labels, nodes = np.unique(node_numbers(state_node, states), return_inverse=True)
    return Dynamics(a, b, c, nodes.astype(np.int64), labels)


def node_numbers(given: Any, states: int) -> Ints:
    """`state_node` as a checked vector of integers."""
    array = real_array(given, "state_node")
    if array.shape not in {(states,), (states, 1), (1, states)} and (array.shape or states > 1):
        raise InputError(
            f"state_node has size {size_text(array.shape) or 1} but must be a vector of "
            f"{states} node numbers, one for each state"
        )
    numbers = (array.toarray() if sp.issparse(array) else array).astype(np.float64).ravel()
    for value in numbers[~((numbers == numbers.round()) & (abs(numbers) < 2**53))][:1]:
        raise InputError(f"state_node must hold whole numbers, and it has {value:g}")
    return numbers.astype(np.int64)


def checked_problem(
    plant: Dynamics, settings: Settings, given: Mapping[str, Any] | None = None
) -> Problem:
    """Join a plant and its settings, and refuse matrices that do not fit. `check_size` comes next.

    `given` holds, keyed as ARRAY_KEYS, the weights, H, E, graph and tracked outputs that are
    vectors or matrices.
    """
    check_settings(settings)
    given = dict(given or {})
    sizes = {"x": plant.a.shape[0], "u": plant.b.shape[1], "v": plant.c.shape[0]}
    for name, (section, key) in ARRAY_KEYS.items():
        if name not in given and isinstance(_setting(settings, name), MatrixFile):
            raise InputError(f"{section}.{key}: give the vector or matrix itself, not a file")
    titles = {name: _title(settings, name) for name in given}
    graph = _graph(given.pop("graph"), titles["graph"], plant) if "graph" in given else None
    tracking = {name: given.pop(name) for name in _SYMBOLS if name in given}
    matrices = {name: real_matrix(given[name], titles[name], "diagonal") for name in given}
    factors = {name: matrices.pop(name) for name in FACTORS.values() if name in matrices}
    spacing = {name: precision(given[name]) for name in matrices}
    weights = {
        name: _weight(
            matrix, titles[name], sizes[SHAPES[name][0]], _NOUNS[SHAPES[name][0]], spacing[name]
        )
        for name, matrix in matrices.items()
    }
    _check_channels(settings, factors)
    factors = _fitted_factors(factors, titles, settings, sizes)
    problem = Problem.build(plant, settings, weights | factors, graph)
    from_models = FACTORS.values() if plant.models else ()
    notes = check_coupling(problem, [*given, *from_models])
    # This factorises each weight, so it comes after the check on how much they couple.
    weights = {n: semidefinite_weight(weights[n], titles[n], spacing[n]) for n in weights}
    problem = replace(problem, matrices=problem.matrices | weights, notes=problem.notes + notes)
    return _with_tracking(problem, tracking, titles)


def _with_tracking(problem: Problem, given: dict[str, Any], titles: dict[str, str]) -> Problem:
    """The problem with its error sums, if it tracks any outputs."""
    tracking = problem.settings.tracking
    if not tracking.outputs:
        if tracking.weight != 1:
            raise InputError("tracking.weight: no output is tracked; give tracking.outputs too")
        return problem
    title = titles.get("tracking", "tracking.outputs")
    outputs = tracked_outputs(problem, given.get("tracking"), title)
    count = outputs.of_state.shape[0]
    if not isinstance(tracking.weight, MatrixFile):
        return with_sums(problem, outputs, tracking.weight * identity(count))
    array, title = given["tracking_weight"], titles["tracking_weight"]
    spacing = precision(array)
    weight = _weight(real_matrix(array, title, "diagonal"), title, count, "output", spacing)
    if not weight.diagonal().all():
        raise InputError(f"{title} is zero for an output, and each must have a positive one")
    extended = with_sums(problem, outputs, semidefinite_weight(weight, title, spacing))
    if not is_diagonal(weight):
        check_coupling(extended, ["Qx"], key="tracking.weight")
    return extended


def _setting(settings: Settings, name: str) -> float | MatrixFile:
    section, key = ARRAY_KEYS[name]
    return getattr(getattr(settings, section), key)


def _title(settings: Settings, name: str) -> str:
    """How a message names a matrix: its key, its file if it has one, and its symbol."""
    source = _setting(settings, name)
    file = f"{source.file}: " if isinstance(source, MatrixFile) and source.file != AS_ARRAY else ""
    return f"{'.'.join(ARRAY_KEYS[name])}: {file}{_SYMBOLS.get(name, name)}"


def _graph(given: Any, title: str, plant: Dynamics) -> Sparse:
    """The matrix of `locality.graph`, checked to have a row and a column for each node."""
    graph, nodes = real_matrix(given, title), int(plant.state_node.max()) + 1
    require_shape(graph, title, (nodes, nodes), "with a row and a column for each node")
    return graph


def _as_diagonal(matrix: Sparse, length: int) -> Sparse:
    """MATLAB and CSV have no vectors, so one row or one column stands for a diagonal."""
    if matrix.shape not in {(1, length), (length, 1)}:
        return matrix
    return sparse(sp.diags_array(matrix.toarray().ravel()))


def _weight(matrix: Sparse, title: str, size: int, noun: str, spacing: float) -> Sparse:
    matrix = _as_diagonal(matrix, size)
    why = f"or a vector of {size}, one for each {noun}"
    require_shape(matrix, title, (size, size), why)
    return symmetric_weight(matrix, title, spacing)


def _check_channels(settings: Settings, factors: dict[str, Sparse]) -> None:
    if settings.uncertainty.kind.factors is not None:
        for name in factors:
            raise InputError(factor_conflict(settings, MATRIX_KEYS[name][1]))
    if (absent := absent_factor(settings)) and absent[0] in factors and factors[absent[0]].nnz:
        raise InputError(absent[1])


def _fitted_factors(
    factors: dict[str, Sparse], titles: dict[str, str], settings: Settings, sizes: dict[str, int]
) -> dict[str, Sparse]:
    """H and E with one number of channels. A single row or column is taken as a matrix where
    that fits, and else as a diagonal."""
    try:
        _require_factor_shapes(factors, titles, settings, sizes)
    except InputError:
        factors = {
            name: _as_diagonal(matrix, sizes[SHAPES[name].replace("z", "")])
            for name, matrix in factors.items()
        }
        _require_factor_shapes(factors, titles, settings, sizes)
    return factors


def _require_factor_shapes(
    factors: dict[str, Sparse], titles: dict[str, str], settings: Settings, sizes: dict[str, int]
) -> None:
    channels, because = None, ""
    for name in FACTORS.values():
        if name not in factors and _setting(settings, name):
            channels = sizes["x"]
            because = f"; {'.'.join(MATRIX_KEYS[name])} is a number, so each state is a channel"
    for name, matrix in factors.items():
        rows, columns = SHAPES[name][0], SHAPES[name][1]
        known = {**sizes, "z": channels}
        why = f"{_NOUNS[rows]}s by {_NOUNS[columns]}s{because}"
        require_shape(matrix, titles[name], (known[rows], known[columns]), why)
        if channels is None:
            channels = matrix.shape[SHAPES[name].index("z")]
            because = f"; {name} has {channels} channels"
