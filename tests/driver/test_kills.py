"""A run that is killed at any moment resumes to the same result, on any number of ranks."""

import random
import time
from contextlib import suppress

import psutil
import pytest

from tests.driver.jobs import (
    RING,
    RUN,
    assert_all_end,
    family,
    ranks_of,
    read_until,
    run_here,
    summary,
)

STEP = "algorithm.beta_step=0.004"


def test_twenty_kills(start, dphi, tmp_path):
    """With a checkpoint at every iterate, most moments fall inside the saving of one."""
    expected, draw = run_here(None, STEP).summary, random.Random(1)
    words = ["--set", STEP, "--resume", "--out", tmp_path / "out"]
    reached = []
    for _ in range(20):
        ranks = draw.choice([1, 2, 2, 3])
        job = start([*RUN, *words, "--checkpoint-every", 0], ranks=ranks)
        read_until(job, draw.choice(["dphi", "iteration", "iteration", "iteration"]))
        members = family(job)
        victims = draw.choice([members, [draw.choice(ranks_of(job) or members)]])
        time.sleep(draw.uniform(0, 0.04))
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.kill()
        assert_all_end(members)
        assert job.wait() != 0
        if (tmp_path / "out/checkpoint.json").exists():
            reached.append(len(summary(tmp_path / "out", "checkpoint.json")["history"]))
    assert reached == sorted(reached)
    assert len(set(reached)) > 3

    done = dphi("run", RING, *words, ranks=2)
    found = summary(tmp_path / "out")
    assert f"after iteration {reached[-1]}" in done.stdout
    assert (done.returncode, found["iterations"]) == (0, expected["iterations"])
    for ours, theirs in zip(found["history"], expected["history"], strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5)
    assert len(list(tmp_path.glob("out/*/index.json"))) == 2  # the killed runs left nothing
