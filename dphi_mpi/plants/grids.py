"""A power grid's linearised swing equations."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.matpower import Table, read_case
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, identity, sparse
from dphi_mpi.problem.model import Dynamics
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

Actuators: TypeAlias = Literal["all", "generators"]
Reactance: TypeAlias = Literal["absolute", "signed"]

_ISOLATED = 4  # MATPOWER's bus type NONE


def read_matpower(
    path: Path,
    time_step: float = 0.2,
    damping: float = 1.0,
    *,
    actuators: Actuators = "all",
    reactance: Reactance = "absolute",
    least_reactance: float | None = None,
    limits: Limits | None = None,
) -> Dynamics:
    """The swing equations of the grid in a MATPOWER case, with one node per bus.

    Bus k of its table has the states 2k (angle θ) and 2k + 1 (frequency ω). Each line has the
    stiffness 1/|x|, where x is its reactance, or 1/x if `reactance` is "signed". A smaller |x| than
    `least_reactance` counts as that. `actuators` says which buses have an input: all, or those with
    a generator in service. The inputs are in the order of the bus table.
    """
    with located(path):
        names = ["bus", "branch", "gen"] if actuators == "generators" else ["bus", "branch"]
        ratios_only = reactance == "absolute" and not least_reactance
        tables = read_case(path, limits or Limits(), names, ratios_only)
        buses, branches = tables["bus"], tables["branch"]
        numbers = _bus_numbers(buses)
        ends = _bus_rows(branches, 2, numbers)
        status = _status(branches)
        actuated = _generator_buses(tables["gen"], numbers) if "gen" in tables else slice(None)
        # As in MATPOWER itself, a bus of the isolated type takes its branches out of service.
        in_service = (status != 0) & (buses.values[:, 1] != _ISOLATED)[ends].all(axis=1)
        stiffness, reactance_notes = _stiffness(
            branches, in_service, reactance == "signed", least_reactance or 0.0
        )
    a, b, lines = _swing(len(numbers), ends[in_service], stiffness, time_step, damping)
    notes = []
    if not in_service.all():
        notes.append(
            f"Branches out of service, and left out: {(~in_service).sum()} of {len(in_service)}."
        )
    if len(alone := np.delete(numbers, ends[in_service].ravel())):
        listed = _listed([str(number) for number in alone], 8)
        notes.append(f"Buses with no branch in service, each kept as a node on its own: {listed}.")
    notes += reactance_notes
    states = 2 * len(numbers)
    b = sparse(b[:, actuated])
    plant = Dynamics(a, b, identity(states), np.arange(states) // 2, numbers, lines, tuple(notes))
    x = tuple(f"{what}_{bus}" for bus in numbers.tolist() for what in ("angle", "frequency"))
    u = tuple(f"power_{bus}" for bus in numbers[actuated].tolist())
    return replace(plant, sample_time=float(time_step), names={"x": x, "u": u, "v": x})


def _stiffness(
    branches: Table, in_service: Bools, signed: bool, least: float
) -> tuple[Floats, list[str]]:
    """The stiffness of each branch in service, and notes on those for which it is not 1/x."""
    start, end, reactance, _ = branches.values.T
    size, notes = np.maximum(abs(reactance), least), []
    for row in np.flatnonzero(in_service & ~((size > 1e-100) & (size < 1e100)))[:1]:
        remedy = "set least_reactance, merge its buses," if size[row] < 1 else "correct it,"
        raise InputError(
            f"{branches.where(row)}: the branch from bus {start[row]:.0f} to bus {end[row]:.0f} "
            f"has reactance {reactance[row]:g}, so no stiffness 1/|x|; {remedy} or set its "
            "status to 0"
        )

    def named(chosen: Bools) -> str:
        rows = np.flatnonzero(chosen & in_service)
        return _listed([f"{start[row]:.0f}–{end[row]:.0f}" for row in rows], 20)

    if negative := named(reactance < 0):
        effect = (
            "Each keeps its sign, with the stiffness 1/x."
            if signed
            else "Each has the stiffness 1/|x|; `reactance: signed` keeps the sign."
        )
        notes.append(f"Branches with a negative reactance x, by their buses: {negative}. {effect}")
    if raised := named(abs(reactance) < least):
        notes.append(f"Branches whose |x| is raised to {least:g}, by their buses: {raised}.")
    return np.where(signed & (reactance < 0), -1, 1)[in_service] / size[in_service], notes


def _listed(names: list[str], most: int) -> str:
    """Up to `most` of the names, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _bus_numbers(buses: Table) -> Ints:
    """The buses' numbers, checked to be whole and distinct."""
    numbers = buses.values[:, 0]
    if len(numbers) == 0:
        raise InputError("the bus table is empty")
    for row in np.flatnonzero(~((numbers == numbers.round()) & (abs(numbers) < 2**53)))[:1]:
        raise InputError(f"{buses.where(row)}: a bus number must be whole, not {numbers[row]:g}")
    _, first = np.unique(numbers, return_index=True)
    for row in np.delete(np.arange(len(numbers)), first)[:1]:
        raise InputError(f"{buses.where(row)}: bus {numbers[row]:.0f} is listed twice")
    return numbers.astype(np.int64)


def _status(table: Table) -> Floats:
    """The status of each branch or generator, checked to be a number."""
    status = table.values[:, -1]
    for row in np.flatnonzero(~np.isfinite(status))[:1]:
        raise InputError(f"{table.where(row)}: the status is {status[row]}, not 0 or 1")
    return status


def _generator_buses(generators: Table, numbers: Ints) -> Ints:
    """The rows in the bus table of the buses with a generator in service, ascending."""
    rows = np.unique(_bus_rows(generators, 1, numbers)[_status(generators) > 0])
    if len(rows) == 0:
        raise InputError("no generator is in service, so `actuators: generators` leaves no input")
    return rows


def _bus_rows(table: Table, columns: int, numbers: Ints) -> Ints:
    """The row in the bus table of each bus that the first `columns` columns of a table name."""
    named, order = table.values[:, :columns], numbers.argsort()
    ends = order[np.searchsorted(numbers[order], named).clip(max=len(numbers) - 1)]
    for row, side in np.argwhere(numbers[ends] != named)[:1]:
        raise InputError(f"{table.where(row)}: bus {named[row, side]:.15g} is not in the bus table")
    return ends


def _swing(
    buses: int, ends: Ints, stiffness: Floats, step: float, damping: float
) -> tuple[Sparse, Sparse, tuple[Sparse, Sparse]]:
    """A, B, and the Hx and Ew that give one uncertainty channel per line, for

        θ⁺ = θ + step · ω,   ω⁺ = ω − step · (damping · ω + Σ stiffness · (θ − θ') / inertia) + u

    The sum is over a bus's lines, θ' is the angle at the other end, and a bus's inertia is the
    sum of its lines' |stiffness|. Hx gives the angle across each line, and Ew its effect on ω.
    """
    distinct_ends = np.repeat(
        ends[:, 0] != ends[:, 1], 2
    )  # a branch from a bus to itself carries nothing
    bus, line = ends.ravel()[distinct_ends], np.repeat(np.arange(len(ends)), 2)[distinct_ends]
    sign = np.tile([1.0, -1.0], len(ends))[distinct_ends]
    inertia = np.bincount(bus, abs(stiffness[line]), buses)
    hx = sparse(sp.coo_array((sign, (line, 2 * bus)), (len(ends), 2 * buses)))
    coupling = -step * sign * stiffness[line] / inertia[bus]
    ew = sparse(sp.coo_array((coupling, (2 * bus + 1, line)), (2 * buses, len(ends))))
    uncoupled = sp.kron(identity(buses), np.array([[1, step], [0, 1 - step * damping]]))
    b = sp.kron(identity(buses), np.array([[0.0], [1.0]]))
    return sparse(uncoupled + ew @ hx), sparse(b), (hx, ew)
