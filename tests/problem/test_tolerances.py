"""The error budget nests: what a solver may leave is less than what the next check allows."""

from dphi_mpi.problem import tolerances as t
from dphi_mpi.problem.settings import Solver


def test_a_solution_that_a_back_end_accepts_meets_the_target():
    assert t.KERNEL_RESIDUAL < t.BOUND_BACKOFF
    assert t.LIBRARY_OVERSHOOT - t.BOUND_BACKOFF < t.BOUND_SLACK
    assert 0 < t.FALLBACK_WIDENING < t.BOUND_SLACK < t.BOUND_MET < t.AGREEMENT


def test_the_solvers_stop_inside_what_the_verifier_demands():
    assert t.ROW_ACHIEVABILITY < t.ACHIEVABILITY
    assert t.STATIONARITY < t.AGREEMENT


def test_the_default_tolerance_gives_the_promised_costs():
    tolerance = Solver().tolerance
    assert t.ADMM_UNBOUNDED_FACTOR * tolerance < 1e-6
    assert max(t.COLUMN_GAP_FACTOR, t.COUPLED_BOUNDED_FACTOR) * tolerance < 1e-4
    assert t.ADMM_MAX_COST_FACTOR * tolerance < t.MAX_COST_ACCURACY
    assert t.MAX_COST_GAP + t.MAX_COST_ROOM < t.MAX_COST_ACCURACY


def test_the_margin_search_leaves_room_to_lower_the_cost():
    reached = 1 / (1 - t.MARGIN_SEARCH_GAP)
    assert reached * (1 + t.BOUND_MET) * (1 + t.AGREEMENT) < 1 + t.BEST_MARGIN_GAP
