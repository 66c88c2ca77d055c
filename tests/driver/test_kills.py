"""A run that is killed at any moment resumes to the same result, on any number of ranks."""

import random
import shutil
import time
from contextlib import suppress

import psutil
import pytest

from tests.driver.jobs import (
    RUN,
    assert_all_end,
    family,
    ranks_of,
    read_until,
    run_here,
    summary,
)

STEP = "algorithm.beta_step=0.01"


def kill_at_some_moment(start, draw, words):
    job = start([*RUN, *words, "--checkpoint-every", 0], ranks=draw.choice([1, 1, 2, 2, 3]))
    read_until(job, "dphi")
    members = family(job)
    victims = draw.choice([members, [draw.choice(ranks_of(job) or members)]])
    if draw.random() < 0.85:
        read_until(job, "iteration")
    time.sleep(draw.uniform(0, 0.05))
    for victim in victims:
        with suppress(psutil.NoSuchProcess):
            victim.kill()
    assert_all_end(members)


def saved(out):
    found = (out / "checkpoint.json").exists()
    return len(summary(out, "checkpoint.json")["history"]) if found else 0


def test_twenty_kills(start, tmp_path):
    """With a checkpoint at every iterate, many moments fall inside the saving of one.

    The killed folder goes on to the next kill, while a copy of it is resumed to its end.
    """
    expected, draw = run_here(None, STEP).summary.to_record(), random.Random(1)
    out, reached = tmp_path / "out", set()
    for kill in range(20):
        before = saved(out)
        kill_at_some_moment(start, draw, ["--set", STEP, "--resume", "--out", out])
        copy = shutil.copytree(out, tmp_path / str(kill))
        reached.add(saved(out))
        if saved(out) > expected["iterations"] / 2 or (out / "summary.json").exists():
            shutil.rmtree(out)
        else:
            assert saved(out) >= before

        found = run_here(copy, STEP, resume=True).summary.to_record()
        assert (found["status"], found["iterations"]) == ("solved", expected["iterations"])
        for ours, theirs in zip(found["history"], expected["history"], strict=True):
            assert ours == pytest.approx(theirs, rel=1e-5)
        assert sum(path.is_dir() for path in copy.iterdir()) == 2  # the killed runs left nothing
    assert len(reached) > 3
