"""Made-up designs whose every number follows from its global indices, for testing the store."""

from dataclasses import replace

import numpy as np

from dphi_mpi.driver.summary import summarize
from dphi_mpi.network.partition import distribute
from dphi_mpi.plants.rings import generated_ring
from dphi_mpi.problem.design import Certificate, Design, Outcome, Piece, Step, Windows
from dphi_mpi.problem.status import Status
from dphi_mpi.results.store import save_result
from tests.against_central import plants


def sources():
    shared = plants.shared_inputs()
    return {
        "state": plants.problem(plants.masses()),
        "full-control": plants.problem(plants.sparse_actuation(), feedback="full-control"),
        "output": plants.problem(
            shared, given=plants.coupled_matrices(shared, channels=4), feedback="output"
        ),
        "observer": plants.problem(
            shared, feedback="output", locality={"hops": 2, "containment": "approximate"}
        ),
        "ring": generated_ring(plants.problem(plants.chain()).settings, 30, 0.05, 1),
    }


def made_up(part, seed=0):
    def owned(kind):
        return part.ids[kind][part.owned(kind)]

    def taps(row, column):
        steps = np.arange(part.problem.settings.horizon + 1)
        return np.sin(seed + (row + 0.37 * column)[:, None] + steps)

    feedback = part.problem.settings.feedback
    lines = owned("x")
    if feedback == "output" and not part.problem.settings.approximate:
        lines = np.concatenate([lines, part.sizes["x"] + owned("v")])

    def pieces(by_rows=feedback == "full-control"):
        for some in np.array_split(lines, 2):
            ends = np.tile([0, 2, 3], len(some)), np.repeat(some, 3)
            row, column = ends[::-1] if by_rows else ends
            yield Piece(row, column, taps(row, column))

    support = owned("z")[owned("z") < 3]
    proof = Certificate(support, 2.0 + support, 3 - support, support, taps(3 - support, support))
    design = Design(pieces, 1.0 + owned("z"), 2.5 + seed, 7.0, None, 1.5, proof)
    if not part.problem.settings.approximate:
        return design
    node = np.tile(part.ids["node"][part.problem.node_of["x"][part.owned("x")]], 2)
    impulse = np.concatenate([lines, part.sizes["x"] + lines])
    return replace(
        design,
        windows=Windows(node, impulse, 1.0 + impulse, 1 / (1 + impulse), 9 + impulse),
        beta_range=(2.0, design.beta),
        cost_range=(6.5, 7.5),
        observer=lambda: pieces(by_rows=True),
    )


def save(folder, source, comm, seed=0, **options):
    part = distribute(source, comm)
    design = made_up(part, seed)
    outcome = Outcome(Status.SOLVED, "made up", (Step(design.beta, design.cost),), design)
    summary = summarize(outcome, part, comm.size, [], seconds=0.0, config={})
    save_result(folder, part, design, summary, comm, **options)


def entries(design, pieces="pieces"):
    found = [
        (row, column, *taps)
        for piece in getattr(design, pieces)()
        for row, column, taps in zip(*piece, strict=True)
    ]
    return sorted(found)


def assert_same_design(found, expected):
    assert entries(found) == entries(expected)
    np.testing.assert_array_equal(found.scaling, expected.scaling)
    for name, array in vars(expected.certificate).items():
        np.testing.assert_array_equal(getattr(found.certificate, name), array)
    assert (found.windows is None) == (found.observer is None) == (expected.windows is None)
    if expected.windows is not None:
        assert entries(found, "observer") == entries(expected, "observer")
        for name, array in vars(expected.windows).items():
            np.testing.assert_array_equal(getattr(found.windows, name), array)
    for name in ("beta", "cost", "worst_gain", "beta_lower_bound", "beta_range", "cost_range"):
        assert getattr(found, name) == getattr(expected, name)


def assert_same_problem(found, expected):
    assert found.settings == expected.settings
    np.testing.assert_array_equal(found.labels, expected.labels)
    for kind, nodes in expected.node_of.items():
        np.testing.assert_array_equal(found.node_of[kind], nodes)
    for name, matrix in expected.matrices.items():
        np.testing.assert_array_equal(found.matrices[name].toarray(), matrix.toarray())
