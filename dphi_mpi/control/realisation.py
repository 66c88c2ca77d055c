"""The internally stable realisation of a design, as equations for each kind of feedback.

`REALISATIONS` is the one description of the controllers. The running controller (`Agent`), its
state-space form and the C export are all derived from it.

Each controller has an internal signal s of the size of the state, from which it subtracts the
prediction Σₚ Φxw(p) s(t + 1 − p), p ≥ 2. Under state feedback that is the state that past
disturbances explain, so s is the estimate of the latest disturbance.

Nothing is inverted, and under exact containment no copy of the plant runs inside. So a signal
injected anywhere in the loop dies out in finite time, however unstable the plant is. Under
approximate containment it comes back through the leak, and the design's proof shows that it decays.

A tracking controller is one of these behind one more equation, which sums the errors.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from dphi_mpi.containment.taps import block_taps
from dphi_mpi.control.filters import Filter
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Bools, Floats, Ints
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES
from dphi_mpi.problem.settings import OBSERVER, Settings


class Term(NamedTuple):
    """sign · Σₖ G(first + k) source(t − delay − k), where G(p) is tap p of the operator.

    The operator is a block of Φ, or else has only a tap 0: one of the problem's matrices, or
    None for the identity. `only` cuts the identity to the plant's entries, or to the error sums'.
    """

    source: str
    operator: str | None = None
    first: int = 0
    delay: int = 0  # 0 or 1
    sign: float = 1.0
    only: Literal["plant", "sums"] | None = None

    def passes(self, entries: Ints, plant_size: int) -> Bools:
        """Which of these entries, by global index, the identity lets through."""
        return (self.only is None) | ((entries < plant_size) == (self.only == "plant"))


class Equation(NamedTuple):
    """A signal at step t as a sum of terms. `kind` is its index set: "x", "u" or "v"."""

    signal: str
    kind: str
    meaning: str
    terms: tuple[Term, ...]

    @property
    def recursive(self) -> bool:
        """Whether the signal feeds itself through a block of Φ, as s does."""
        return any(t.source == self.signal and t.operator not in SHAPES for t in self.terms)


class Realisation(NamedTuple):
    """A controller from the signal "y" to the signal "u". `measured` is the index set of y.

    The equations are evaluated in order: a term without a delay reads y or an earlier signal.
    With tracking, y holds the plant's measurements and then, in the sums' places, the references.
    """

    measured: str
    equations: tuple[Equation, ...]

    @property
    def kinds(self) -> dict[str, str]:
        """The index set of each signal, y first."""
        return {"y": self.measured} | {each.signal: each.kind for each in self.equations}

    @property
    def actuated(self) -> str:
        """The index set of u."""
        return self.kinds["u"]


def _internal(drive: Term, signal: str = "s", prefix: str = "") -> Equation:
    """The equation of an internal signal: what drives it, less the prediction."""
    meaning = "the observer's correction" if prefix else "the controller's internal signal"
    return Equation(signal, "x", meaning, (drive, Term(signal, prefix + "xw", 2, 1, -1.0)))


def _input(kind: str, *terms: Term) -> Equation:
    return Equation("u", kind, "the input to the plant", terms)


REALISATIONS = {
    "state": Realisation("x", (_internal(Term("y")), _input("u", Term("s", "uw", 1)))),
    "full-control": Realisation("v", (_internal(Term("y", "xv", 1)), _input("x", Term("s")))),
    # K = Φuv − Φuw Φxw⁻¹ Φxv. Only uv has a tap 0, and so acts within the step.
    "output": Realisation(
        "v",
        (
            _internal(Term("y", "xv", 1)),
            _input("u", Term("s", "uw", 1, delay=1, sign=-1.0), Term("y", "uv")),
        ),
    ),
    # Output feedback with approximate containment: u = K x̂ and x̂⁺ = A x̂ + B u − L (y − C x̂).
    # K is the state feedback with the taps Φ, and L the full control with the observer's taps.
    # The error x − x̂ obeys the full-control loop whatever u is, so L stabilises the plant's copy.
    "observer": Realisation(
        "v",
        (
            Equation(
                "estimate",
                "x",
                "the observer's estimate of the state",
                (
                    Term("estimate", "A", delay=1),
                    Term("u", "B", delay=1),
                    Term("correction", delay=1, sign=-1.0),
                ),
            ),
            _internal(Term("estimate")),
            _input("u", Term("s", "uw", 1)),
            Equation(
                "innovation",
                "v",
                "the measurement less its estimate",
                (Term("y"), Term("estimate", "C", sign=-1.0)),
            ),
            _internal(Term("innovation", OBSERVER + "xv", 1), "correction", OBSERVER),
        ),
    ),
}


def realisation_of(settings: Settings) -> Realisation:
    """The realisation of a design that was made with these settings."""
    plain = REALISATIONS["observer" if settings.has_observer else settings.feedback]
    return _with_sums(plain) if settings.tracking.outputs else plain


def _with_sums(plain: Realisation) -> Realisation:
    """A controller of the plant with error sums, as one of the user's plant that holds the sums.

    It reads (y, σ) where it read y, with σ(t) = σ(t − 1) + S y(t − 1) − r(t − 1).
    """
    kind, signal = plain.measured, "extended"
    terms = (
        Term("y", only="plant"),
        Term(signal, "S" + kind, delay=1),
        Term("y", delay=1, sign=-1.0, only="sums"),
    )
    equations = [Equation(signal, kind, "the measurement, and then the error sums", terms)]
    for each in plain.equations:
        terms_now = (t._replace(source=signal) if t.source == "y" else t for t in each.terms)
        equations.append(each._replace(terms=tuple(terms_now)))
    return Realisation(kind, tuple(equations))


class Agent:
    """The part of the controller that runs on one rank's nodes. All ranks must step together.

    `measured` and `actuated` are the index sets of y and u.
    """

    def __init__(
        self, part: LocalProblem, design: Design, comm: Communicator, realisation: Realisation
    ) -> None:
        self.measured, self.actuated = realisation.measured, realisation.actuated
        self._equations, kinds = realisation.equations, realisation.kinds
        self._filters: dict[Term, Filter] = {}
        self._passed: dict[Term, Bools] = {}
        for equation in self._equations:
            for term in equation.terms:
                if term.operator in SHAPES:
                    self._filters[term] = Filter.of_matrix(part, comm, term.operator)
                elif term.operator is not None:
                    entries = block_taps(part, design, term.operator)
                    entries = entries._replace(taps=entries.taps[:, term.first :])
                    shape = equation.kind + kinds[term.source]
                    self._filters[term] = Filter(part, comm, shape, entries)
                elif term.only:
                    own = part.ids[equation.kind][part.owned(equation.kind)]
                    self._passed[term] = term.passes(own, part.plant_size(equation.kind))
        self._last = {signal: np.zeros(len(part.owned(kind))) for signal, kind in kinds.items()}

    def step(self, measured: Floats, fault: Floats | float = 0.0) -> Floats:
        """This rank's u(t), from its y(t), which with tracking ends in its references.

        `fault` is added to every internal signal, to test internal stability.
        """
        now = {"y": measured.copy()}
        for equation in self._equations:
            total = np.zeros(len(self._last[equation.signal]))
            for term in equation.terms:
                source = (self._last if term.delay else now)[term.source]
                if term.only:
                    source = np.where(self._passed[term], source, 0.0)
                total += term.sign * (self._filters[term](source) if term.operator else source)
            now[equation.signal] = total + fault if equation.recursive else total
        self._last = now
        return now["u"].copy()

    def reset(self) -> None:
        """Set every past signal to zero."""
        self._last = {signal: np.zeros(len(values)) for signal, values in self._last.items()}
        for each in self._filters.values():
            each.reset()


def agent(part: LocalProblem, design: Design, comm: Communicator) -> Agent:
    """This rank's part of a design's controller, at rest. Collective."""
    return Agent(part, design, comm, realisation_of(part.problem.settings))
