"""What a single Φ step may claim about its cost."""

from __future__ import annotations

from dphi_mpi.methods.iterate import Ending
from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.settings import Settings


def cost_claim(response: Response, settings: Settings, accuracy: float, among: str = "") -> Ending:
    """The ending that the response's dual bound allows.

    `accuracy` is the relative excess of cost that counts as none, in multiples of
    `solver.tolerance`. `among` ends the phrase "local controller", if not all of them compete.
    """
    cost, least = response.cost, response.least_cost
    kind = f"local controller{among}"
    if cost == 0:
        return Ending(f"This is the cheapest {kind}.", cost_lower_bound=0.0)
    if least is None or not least > 0:
        return Ending(f"The solver converged to this {kind}; no dual bound on the cost is known.")
    least = min(least, cost)
    if cost <= least * (1 + accuracy * settings.solver.tolerance):
        return Ending(f"This is the cheapest {kind}.", cost_lower_bound=least)
    excess = 1.05 * 100 * (cost / least - 1)  # so that two digits round up
    reason = f"This {kind} is proved to be at most {excess:.2g}% dearer than the best one."
    return Ending(reason, cost_lower_bound=least)
