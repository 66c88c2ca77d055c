"""How the plant responds under the design, under the centralised controller, and without control.

There are two tests. The *impulse* is w(0) = 1 on every state of a node. The *step* adds 1 to one
input from step 0 on. The loops are linear, so the step response is the running sum of the response
to an impulse on that input, which also gives the loop's frequency response.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from dphi_mpi.containment.closed_loop import ClosedLoop
from dphi_mpi.containment.leaky_response import DENSE_SPEED
from dphi_mpi.control.central import central_loop, small_problem
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, identity
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.naming import SIGNAL_NOUNS
from dphi_mpi.report.impulse_map import impulse_at
from dphi_mpi.results.verdict import central_name

IMPULSE, STEP = 0, 1  # the place of each test in an array

MOST_STEPS = 30_000  # for which a loop is followed
MOST_WORK = 1e9  # multiplications for each test, a second or two
MOST_WORST_CASE_WORK = 6e9  # the same for an impulse on each state; wide products are faster
MOST_WORST_CASE_STATES = 1000
_DIED_OUT = 1e-9  # of the peak; the loop gain at low frequencies depends on the whole tail
_SUMMED = 1e-5  # the same for the worst case
_VISIBLE = 0.01  # the plots go on while a response is above this share of its peak
_HUGE = 1e100  # an open loop is followed no further than this

Samples: TypeAlias = Iterator[tuple[Floats, Floats]]  # x and u at steps 1, 2, …


class _Loop(NamedTuple):
    """`ClosedLoop.follow` and `ClosedLoop.work`, of any of the three loops."""

    follow: Callable[[Floats, float], Samples]
    work: int


@dataclass(frozen=True)
class Traces:
    """One loop's responses. The last axis of all but `worst` is the test, IMPULSE or STEP."""

    states: Floats  # (steps, watched states, tests), from step 0
    input: Floats  # (steps, tests): the controller's output at the input that gets the step
    largest: Floats  # (steps, tests): the largest |x| in the whole plant
    peaks: Floats  # (inputs, tests): the largest |u| over time
    settled: bool  # whether the response died out while it was followed
    visible: int  # the number of steps until it is too small to see
    worst: Floats | None = None  # (inputs,): the largest |u| under any w with entries within ±1

    def padded(self, signal: Floats, test: int, steps: int) -> Floats:
        """The first `steps` of a trace. One that has settled stays at its last value."""
        return np.pad(signal[:steps, test], (0, max(steps - len(signal), 0) * self.settled), "edge")


@dataclass(frozen=True)
class Responses:
    """The two tests at one place in the plant."""

    problem: Problem
    node: int  # the label of the node that gets the impulse
    input: int  # that gets the step. Under full control an input is the correction of a state
    watched: Ints  # the states of that node, and of that input's
    shown: tuple[int, int]  # for each test, the place in `watched` of the state that moves most
    steps: int  # to draw
    design: Traces
    central: Traces | None
    uncontrolled: Traces

    @property
    def sample_time(self) -> float | None:
        """That of the plant."""
        return self.problem.sample_time

    @property
    def central_name(self) -> str:
        """The name of the centralised controller."""
        return central_name(self.problem.settings)

    def name(self, kind: str, index: int) -> str:
        """The user's name for a state ("x") or an input ("u"), or else its number."""
        if kind == "u" and self.problem.settings.feedback == "full-control":
            return f"correction of {self.name('x', index)}"
        names = self.problem.names.get(kind)
        return names[index] if names else f"{SIGNAL_NOUNS[kind]} {index}"


def responses(problem: Problem, loop: ClosedLoop, node: int) -> Responses:
    """The responses to an impulse at a node, and to a step on the input that is nearest to it."""
    a, state_node = problem.matrices["A"], problem.node_of["x"]
    full_control = problem.settings.feedback == "full-control"
    b = identity(len(state_node)) if full_control else problem.matrices["B"]
    input_node = problem.node_of["x" if full_control else "u"]
    chosen = _nearest_input(problem, b, input_node, node)
    w = np.column_stack([impulse_at(problem, node), b[:, [chosen]].toarray()])
    places = node, input_node[chosen]
    watched = np.flatnonzero(np.isin(state_node, places) & problem.plant_states)
    own = int(problem.plant_states.sum())

    def traces(each: _Loop, worst_case: bool) -> Traces:
        if full_control:
            each = _Loop(partial(_with_corrections, a, each.follow), each.work)
        least = 2 * (problem.settings.horizon + 2)
        most = max(least, min(MOST_STEPS, int(MOST_WORK / max(each.work, 1))))
        found = _recorded(each.follow(w, _DIED_OUT), most, own, watched, chosen)
        if not worst_case:
            return found
        return replace(found, worst=_worst_case(each, problem.plant_states, found))

    design, central = traces(_Loop(loop.follow, loop.work), True), None
    if (centralised := _centralised(problem)) is not None:
        central = traces(centralised, design.worst is not None)
    steps = max(10, 2 + int(1.25 * max(design.visible, central.visible if central else 0)))
    steps = steps if design.settled else min(steps, len(design.input))
    uncontrolled = _recorded(_open_loop(a, w, b.shape[1]), steps - 1, own, watched, chosen)
    motion = np.square(design.states[:steps]).sum(axis=0)
    impulse, step = (
        int(np.argmax(np.where(state_node[watched] == places[test], motion[:, test], -1)))
        for test in (IMPULSE, STEP)
    )
    label = int(problem.labels[node])
    return Responses(
        problem, label, chosen, watched, (impulse, step), steps, design, central, uncontrolled
    )


def _nearest_input(problem: Problem, b: Sparse, input_node: Ints, node: int) -> int:
    """The strongest of the inputs that are fewest hops from a node; else the strongest of all."""
    strength = abs(b).sum(axis=0)
    for shell in shells(problem.graph, each_alone(np.array([node]), problem.nodes), problem.nodes):
        if (here := strength * np.isin(input_node, shell.indices)).any():
            return int(here.argmax())
    return int(strength.argmax())


def _centralised(problem: Problem) -> _Loop | None:
    """The loop under the centralised controller, if the plant is small and has one."""
    if small_problem(problem) is None or (loop := central_loop(problem)) is None:
        return None
    full_control = problem.settings.feedback == "full-control"

    def follow(w: Floats, negligible: float) -> Samples:
        states = len(w)
        state, peak = loop.b[:, :states] @ w, np.zeros(w.shape[1])
        while True:
            out = loop.c @ state
            yield out[:states], out[states : states if full_control else None]
            state, peak = loop.a @ state, np.maximum(peak, abs(state).max(axis=0))
            if (abs(state).max(axis=0) <= negligible * peak).all():
                return

    return _Loop(follow, (loop.a.size + loop.c.size) // DENSE_SPEED)


def _open_loop(a: Sparse, w: Floats, inputs: int) -> Samples:
    x, u = w, np.zeros((inputs, w.shape[1]))
    while True:
        yield x, u
        x = a @ x
        x[:, ~(abs(x).max(axis=0) < _HUGE)] = np.nan


def _with_corrections(
    a: Sparse, follow: Callable[[Floats, float], Samples], w: Floats, negligible: float
) -> Samples:
    """Under full control the controller adds u(t) = x(t + 1) − A x(t) to the state."""
    states = chain((x for x, _ in follow(w, negligible)), [np.zeros_like(w)])
    return ((x, following - a @ x) for x, following in pairwise(states))


def _worst_case(loop: _Loop, disturbed: Bools, found: Traces) -> Floats | None:
    """The row sums of |u| over an impulse on each `disturbed` state; None if that takes long.

    `found` tells how long a response lasts.
    """
    states = len(disturbed)
    affordable = min(MOST_STEPS, int(MOST_WORST_CASE_WORK / max(loop.work * states, 1)))
    if states > MOST_WORST_CASE_STATES or not found.settled or len(found.input) > affordable:
        return None
    worst, samples = np.zeros(len(found.peaks)), loop.follow(np.eye(states)[:, disturbed], _SUMMED)
    for _, u in islice(samples, affordable):
        worst += abs(u).sum(axis=1)
    return None if next(samples, None) else worst


def _recorded(samples: Samples, most: int, own: int, watched: Ints, chosen: int) -> Traces:
    """The traces of up to `most` samples of two impulse responses. The second is summed.

    Only the first `own` states are the plant's; any others are error sums.
    """
    states, inputs, largest = [np.zeros((len(watched), 2))], [np.zeros(2)], [np.zeros(2)]
    sizes: list[Floats] = []
    sums: list[Floats | float] = [0.0, 0.0]
    peaks: Floats | float = 0.0

    def record(x: Floats, u: Floats) -> Floats:
        x = x[:own]
        sizes.append(abs(x).max(axis=0))
        sums[:] = sums[0] + x[:, STEP], sums[1] + u[:, STEP]
        x, u = np.column_stack([x[:, IMPULSE], sums[0]]), np.column_stack([u[:, IMPULSE], sums[1]])
        states.append(x[watched])
        inputs.append(u[chosen].copy())
        largest.append(abs(x).max(axis=0))
        return abs(u)

    for x, u in islice(samples, most):
        peaks = np.maximum(peaks, record(x, u))
    if settled := next(samples, None) is None:
        record(0 * x, 0 * u)
    moving = np.array(sizes) > _VISIBLE * np.max(sizes, axis=0)
    # A step response can creep on for long after its increments have become small.
    stepped = np.array(states)[1:, :, STEP]
    creeping = abs(stepped - stepped[-1]) > _VISIBLE * abs(stepped).max()
    visible = 1 + np.flatnonzero(moving.any(axis=1) | creeping.any(axis=1)).max(initial=0)
    return Traces(
        np.array(states),
        np.array(inputs),
        np.array(largest),
        np.array(peaks),
        settled,
        int(visible),
    )
