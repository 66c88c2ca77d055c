"""What a run prints: a banner, a row per iteration, progress in long steps, and a verdict."""

from __future__ import annotations

import os
import sys
import time
from typing import Any

from dphi_mpi.network.spawn import terminal_width
from dphi_mpi.problem.design import Progress, Step
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.results.verdict import CRITERION_NAMES

_BAR_AFTER = 1.0  # seconds of silence before a terminal shows a bar
_LOG_EVERY = 15.0  # seconds of silence before a log file gets a line of progress
_FEEDBACK = {"state": "state feedback", "full-control": "full control", "output": "output feedback"}


class Console:
    """A run's printed output. It prints only if `enabled`, which at most one rank may be.

    `started` is the `time.perf_counter()` from which the table counts its seconds.
    """

    def __init__(self, enabled: bool, started: float) -> None:
        self._enabled, self._started = enabled, started
        self._width = terminal_width() if enabled else 0
        self._spoke = self._drew = time.perf_counter()
        self._has_header = False
        self._bar: Any = None

    def say(self, *lines: str) -> None:
        """Print lines of text, in place of the progress bar if one is shown."""
        if not self._enabled:
            return
        try:
            self.clear()
            print(*lines, sep="\n", flush=True)
        except OSError:  # a closed pipe or a full log is no reason to lose the run
            self._enabled = False
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        self._spoke = time.perf_counter()

    def warn(self, text: str) -> None:
        """Print a warning."""
        self.say(f"warning   {text}")

    def banner(self, part: LocalProblem, ranks: int) -> None:
        """Print the problem's sizes, its main settings and its notes."""
        settings = part.problem.settings
        sizes = {kind: part.plant_size(kind) for kind in part.sizes}
        counts = {"node": sizes["node"], "state": sizes["x"], "input": sizes["u"]}
        if settings.feedback != "state":
            counts["measurement"] = sizes["v"]
        if part.problem.sums:
            counts["tracked output"] = part.problem.sums["x"]
        counts["uncertain channel"] = sizes["z"]
        targets = "".join(
            f", {key} {value:g}"
            for key in ("beta_max", "cost_max", "cost_slack", "beta_weight")
            if (value := getattr(settings.algorithm, key)) is not None
        )
        idle = f", of which {ranks - sizes['node']} own no node" if ranks > sizes["node"] else ""
        feedback = _FEEDBACK[settings.feedback] + " through an observer" * settings.has_observer
        containment = ", approximate containment" * settings.approximate
        self.say(
            f"dphi      D-Φ iteration on {_count(ranks, 'rank')}{idle}",
            f"plant     {', '.join(_count(number, noun) for noun, number in counts.items())}",
            f"design    {feedback}, horizon {settings.horizon}, "
            f"{_count(settings.locality.hops, 'hop')}{containment}, "
            f"{settings.performance.norm} cost",
            f"method    {settings.algorithm.method}, criterion "
            f"{CRITERION_NAMES[settings.uncertainty.criterion]}{targets}",
            *(f"note      {note}" for note in part.problem.notes),
        )

    def resuming(self, checkpoint: Progress | None) -> None:
        """Say what a resumed run goes on from."""
        done = len(checkpoint.history) if checkpoint else None
        point = "nothing" if done is None else f"a checkpoint after iteration {done}"
        self.say(f"resume    found {point} to go on from")

    def row(self, iteration: int, step: Step) -> None:
        """Print an iteration's row of the table, after the header if it is the first."""
        if not self._has_header:
            self.say("", f"{'iteration':>9} {'β':>12} {'margin':>12} {'cost':>15} {'seconds':>9}")
            self._has_header = True
        margin = 1 / step.beta if step.beta else float("inf")
        seconds = time.perf_counter() - self._started
        self.say(
            f"{iteration:9} {step.beta:#12.6g} {margin:#12.6g} {step.cost:#15.8g} {seconds:9.1f}"
        )

    def progress(self, label: str, done: float, total: float | None) -> None:
        """Show how far a long step is: a bar on a terminal, or an occasional line in a log."""
        now = time.perf_counter()
        if not self._enabled or now - self._spoke < (_BAR_AFTER if self._width else _LOG_EVERY):
            return
        amount = f"{min(done / total, 1):.0%}" if total else f"{done:g}"
        if not self._width:
            self.say(f"{'...':>9} {label}: {amount}")
        elif now - self._drew > 0.1:
            self._drew = now
            self._bar = self._bar or self._new_bar(label)
            task = self._bar.task_ids[0]
            self._bar.tasks[0].total = total  # `update` cannot take a total away
            self._bar.update(task, description=f"{label}: {amount}", completed=done, refresh=True)

    def _new_bar(self, label: str) -> Any:
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            console=console.Console(force_terminal=True, width=self._width),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.add_task(label)
        bar.start()
        bar.console.show_cursor()  # a killed run would leave it hidden
        return bar

    def clear(self) -> None:
        """Remove the progress bar, if one is shown."""
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.stop()


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
