"""Small tracking designs, and their loops closed on the user's own plant."""

from functools import cache

import numpy as np

import dphi_mpi as dphi

N = 5
A = 0.9 * np.eye(N) + 0.3 * np.eye(N, k=1) - 0.2 * np.eye(N, k=-1)
B, C = np.eye(N), 2 * np.eye(N)[[1, 0, 2, 3, 4]]
# One state, and a difference across two nodes. Three nodes have no output.
OUTPUTS = np.array([[0, 0, 0, 1, -0.5], [1, 0, 0, 0, 0]])
BRIEF = {"horizon": 8, "hops": 2, "criterion": "linf", "method": "nominal"}
KINDS = [(f, c) for f in ("state", "output") for c in ("exact", "approximate")]


def plant():
    return dphi.Plant(A, B, C, state_names=list("abcde"), sample_time=0.1)


@cache
def designed(feedback, containment="exact", **keywords):
    keywords = BRIEF | {"feedback": feedback, "containment": containment} | keywords
    result = dphi.synthesize(plant(), tracking=OUTPUTS, tracking_weight=3, **keywords)
    assert result.status == "solved", result.verdict
    return result


def sensors(feedback):
    return C if feedback == "output" else np.eye(N)


def run(step, feedback, w, r, a=A):
    """The states under the disturbances w and references r, which have a row for each step."""
    states = [np.zeros(N)]
    for disturbance, reference in zip(w, r, strict=True):
        x = states[-1]
        states.append(a @ x + B @ step(sensors(feedback) @ x, reference) + disturbance)
    return np.array(states[:-1])


def schedule(steps=30):
    draw = np.random.default_rng(0)
    return draw.normal(size=(steps, N)), np.repeat(draw.normal(size=(steps // 5, 2)), 5, axis=0)
