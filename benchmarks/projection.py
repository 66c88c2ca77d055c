"""A model of a run too large to make, fitted to the runs that were made."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import nnls

from benchmarks.findings import Findings, Row, Spec


class Projection(Spec):
    series: str  # runs of growing rings on one number of ranks, at least 2
    nodes: int
    ranks: int
    latency: float  # assumed, in seconds per message
    bandwidth: float  # assumed, in bytes per second and rank


def project(spec: Projection, rows: list[Row], findings: Findings) -> None:
    """T = start + work · N/P + rounds · α + bytes/B + reductions · 2α log₂ P.

    On a ring a rank has two borders whatever its size, so its bytes follow the rounds. Rounds
    and reductions are fitted as powers of N, since agreement may take longer on a longer ring.
    """
    runs = [row for row in rows if row["series"] == spec.series and row["status"] == "solved"]
    runs = sorted({row["nodes"]: row for row in runs}.values(), key=lambda row: row["nodes"])[-4:]
    if len(runs) < 3:
        findings.notes.append("No projection: it needs solved runs at three sizes.")
        return

    def column(name: str) -> np.ndarray:
        return np.array([run[name] for run in runs], float)

    def line(values: np.ndarray) -> np.ndarray:
        """The fixed and per-node parts of one rank's figure, with the least relative error."""
        terms = np.c_[np.ones(len(runs)), column("nodes") / column("ranks")]
        return nnls(terms / values[:, None], np.ones(len(runs)))[0]

    def power(name: str) -> tuple[float, float]:
        exponent = max(np.polyfit(np.log(column("nodes")), np.log(column(name)), 1)[0], 0.0)
        return exponent, column(name).max() * (spec.nodes / runs[-1]["nodes"]) ** exponent

    share = spec.nodes / spec.ranks
    (start, work), memory = line(column("seconds")), line(column("memory_mb") / column("ranks"))
    (growth, rounds), (_, reductions) = power("rounds"), power("reductions")
    sent = rounds * column("bytes_per_round").max()
    exchanges = rounds * spec.latency + sent / spec.bandwidth
    agreeing = reductions * 2 * spec.latency * math.log2(spec.ranks)
    misfit = abs((start + work * column("nodes") / column("ranks")) / column("seconds") - 1).max()
    terms = {
        "start-up (s), fitted": start,
        "work per node on one rank (µs), fitted": 1e6 * work,
        "largest relative misfit of those two": misfit,
        "exponent of rounds in the nodes, fitted": growth,
        "rounds": rounds,
        "reductions": reductions,
        "bytes per rank": sent,
        "computing and saving (s)": start + work * share,
        "neighbour exchanges (s)": exchanges,
        "reductions (s)": agreeing,
        "whole run (s)": start + work * share + exchanges + agreeing,
        "memory per rank (MB)": memory @ [1, share],
    }
    heading = f"Projection, not a measurement: {spec.nodes:,} nodes on {spec.ranks:,} ranks"
    findings.tables[heading] = [{"term": term, "value": float(v)} for term, v in terms.items()]
    findings.notes.append(
        f"The projection is fitted to `{spec.series}` at {runs[0]['nodes']:,} to "
        f"{runs[-1]['nodes']:,} nodes. It assumes {1e6 * spec.latency:g} µs per message, "
        f"{spec.bandwidth / 1e9:g} GB/s per rank, equal loads, a disk that keeps up, and no time "
        "to launch the ranks."
    )
