"""Problems without a controller, each with the cause and the advice that it must get."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import dphi_mpi as dphi

APPROXIMATE = {"locality.containment": "approximate"}


def chain(nodes, without=()):
    """A, and a B with an input at every node but those listed."""
    draw = np.random.default_rng(0)
    bands = [draw.uniform(0.3, 0.5, nodes - abs(k)) for k in (-1, 0, 1)]
    inputs = np.setdiff1d(np.arange(nodes), without)
    return sp.diags_array(bands, offsets=[-1, 0, 1]).tocsr(), sp.eye_array(nodes).tocsc()[:, inputs]


def with_twins(value, feedback="state"):
    """Nodes 16 and 17 are equal neighbours of node 12, without inputs or without sensors."""
    a = la.block_diag(chain(6)[0].toarray(), value * np.eye(2))
    a[2, 6:] = a[6:, 2] = 0.4
    lacking = {"B": np.eye(8, 6)} if feedback == "state" else {"B": np.eye(8), "C": np.eye(6, 8)}
    return dphi.Plant(a, **lacking, state_node=np.arange(10, 18))


def integrators(order):
    """Two nodes, each a chain of integrators behind one input."""
    a = np.kron(np.eye(2), np.eye(order) + np.eye(order, k=1))
    b = np.kron(np.eye(2), np.eye(order)[:, -1:])
    return dphi.Plant(a, b, state_node=np.arange(2 * order) // order)


def cases():
    """name: (plant, keywords of `synthesize`, cause, advice)."""
    ring, gap = dphi.Plant.ring(), chain(14, [6, 7])
    dual = dphi.Plant(gap[0].T, sp.eye_array(14), C=gap[1].T)
    full, output = {"feedback": "full-control"}, {"feedback": "output"}
    return {
        "no neighbours": (ring, {"hops": 0}, "hops", {"locality.hops": 1}),
        "two inputs missing": (dphi.Plant(*gap), {"hops": 1}, "hops", {"locality.hops": 3}),
        "two sensors missing": (dual, {"hops": 1} | full, "hops", {"locality.hops": 3}),
        "rows against columns": (ring, {"hops": 1} | output, "hops", {"locality.hops": 2}),
        "short": (integrators(4), {"horizon": 2}, "horizon", {"horizon": 4}),
        "late": (ring, {"speed": 1, "delay": 1}, "speed", {"locality.speed": 2}),
        "very late": (ring, {"speed": 2, "delay": 3}, "speed", {"locality.delay": 1}),
        "no input": (with_twins(1.1), {}, "unstabilisable", {}),
        "no sensor": (with_twins(-1, "full-control"), full, "undetectable", {}),
        "no sensor, both sides": (with_twins(1.1, "output"), output, "undetectable", {}),
        "stable twins": (
            with_twins(0.5),
            {"d_step": "consensus"},
            "stuck-mode",
            APPROXIMATE | {"algorithm.d_step": "propagation"},
        ),
        "fixed bound": (
            ring,
            {"method": "fixed-scaling", "beta_max": 2.4, "Hu": 1},
            "bound",
            {"algorithm.beta_max": 2.52},
        ),
        "best margin": (
            ring,
            {"method": "best-cost", "beta_max": 1, "Hu": 1, "criterion": "l1"},
            "bound",
            {"algorithm.beta_max": 4.05},
        ),
        "size": (
            ring,
            {"method": "robust-performance", "size": 3, "Hu": 1, "criterion": "linf"},
            "bound",
            {"uncertainty.size": 0.246},
        ),
    }


def synthesize(plant, keywords, advice=()):
    """With the advice, if any, applied: each of its keys ends in the name of a keyword."""
    usual = {"horizon": 12, "hops": 2, "criterion": "nu", "method": "nominal"}
    applied = {key.rpartition(".")[2]: value for key, value in dict(advice).items()}
    return dphi.synthesize(plant, **usual | keywords | applied)


def large_chain(nodes=1500):
    """The gaps get wider along it, so the first node that fails is not the one that needs most."""
    return dphi.Plant(*chain(nodes, [100, 400, 401, 700, 900, 901, 1200, 1201, 1202, 1203]))


if __name__ == "__main__":
    import json
    import sys

    from dphi_mpi.network.launch import world

    problems = {name: case[:2] for name, case in cases().items()}
    problems["large"] = large_chain(), {"hops": 1}
    results = {name: synthesize(*problems[name]) for name in sys.argv[1:]}
    if world().rank == 0:
        print(json.dumps({name: [each.cause, each.advice] for name, each in results.items()}))
