"""`dphi simulate`: run a stored controller against its plant."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from dphi_mpi.cli.ranks import Ranks, join
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.control.simulation import Sample, Simulation
    from dphi_mpi.control.trajectory import Trajectory
    from dphi_mpi.problem.arrays import Floats

_ROWS = 10
_DELTAS = {
    "constant": "a constant error",
    "varying": "an error that changes at every step",
    "worst": "the worst case, time-varying and with memory,",
}


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of `dphi run`.")],
    disturbance: Annotated[
        str | None,
        typer.Option(
            metavar="KIND|FILE",
            help="`impulse` or `step` on one node, `noise` on all, `none`, or a file with a row for"
            " each step and a column for each state. Default: impulse, or none with a reference.",
        ),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="R[,R…]|FILE",
            help="With tracking: a set-point for all outputs, one for each, or a file with a row"
            " for each step.",
        ),
    ] = None,
    node: Annotated[
        int | None,
        typer.Option(
            help="Where the impulse or step hits; by default the lowest-numbered node. Otherwise,"
            " where a single set-point applies."
        ),
    ] = None,
    delta: Annotated[
        Literal["none", "constant", "varying", "worst"],
        typer.Option(help="The perturbation Δ. `worst` needs criterion l1 without blocks."),
    ] = "none",
    size: Annotated[float | None, typer.Option(help="Δ's size, measured as the margin is.")] = None,
    fraction: Annotated[
        float | None, typer.Option(help="Δ's size as a share of the margin. Default: 0.95.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(help="Default: 2 impulse responses; 20 with noise or Δ; 200 for `worst`."),
    ] = None,
    seed: Annotated[int, typer.Option(help="For the noise and for Δ's signs.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Keep the signals of every step.")
    ] = None,
    ranks: Ranks = None,
) -> None:
    """Run the controller against the plant, with each rank as the agent of its own nodes."""
    comm = join(ranks)
    from dphi_mpi.control.scenario import Scenario
    from dphi_mpi.control.simulation import Simulation
    from dphi_mpi.control.trajectory import record
    from dphi_mpi.network.failure import together
    from dphi_mpi.results.store import read_controller

    if disturbance is None:
        disturbance = "impulse" if reference is None else "none"
    scenario = Scenario(disturbance, node, delta, size, fraction, steps, seed, _numbers(reference))
    speaks = comm.rank == 0
    with together(comm):
        if out is not None and speaks:
            _check_target(out)
    _, part, design = read_controller(folder, comm)
    simulation = Simulation(part, design, comm, scenario)
    table = _table(simulation, design.beta) if speaks else None
    trajectory = record(simulation, signals=out is not None, watch=table)
    if speaks:
        print(f"\n{_conclusion(trajectory, simulation, design.beta)}")
        if part.problem.sums and not trajectory.diverged:
            print(_on_tracking(trajectory))
    with together(comm):
        if out is not None and speaks:
            _write(out, trajectory, part.problem.sample_time)


def _numbers(text: str | None) -> float | list[list[float]] | str | None:
    """`--reference` as one number or one row of them; or else unchanged, as a file's name."""
    try:
        numbers = [float(each) for each in (text or "").split(",")]
    except ValueError:
        return text
    return numbers[0] if len(numbers) == 1 else [numbers]


def _table(simulation: Simulation, beta: float) -> Callable[[Sample], None]:
    """A callback for each step, which prints a banner and then the peaks of each range of steps."""
    stretch, counter = -(-simulation.steps // _ROWS), itertools.count()
    samples: list[tuple[float, ...]] = []
    names = ["x", "u", "error"] if simulation.part.problem.sums else ["x", "u"]
    titles = [f"{f'peak |{name}|':>10}" for name in names]
    dt = simulation.part.problem.sample_time

    def watch(sample: Sample) -> None:
        if (step := next(counter)) == 0:
            print(*_banner(simulation, beta), sep="\n")
            print(f"\n{'steps':>17}  {'  '.join(titles)}" + "  time" * bool(dt))
        samples.append((sample.peak_x, sample.peak_u, sample.peak_error))
        if len(samples) == stretch or step + 1 == simulation.steps or simulation.diverged:
            first = step + 1 - len(samples)
            span, peaks = f"{first} to {step}", map(max, zip(*samples, strict=True))
            cells = (f"{p:>{len(title)}.4g}" for title, p in zip(titles, peaks, strict=False))
            time = f"  {first * dt:g} to {step * dt:g}" if dt else ""
            print(f"{span:>17}  {'  '.join(cells)}{time}", flush=True)
            samples.clear()

    return watch


def _banner(simulation: Simulation, beta: float) -> list[str]:
    scenario, settings = simulation.scenario, simulation.part.problem.settings
    disturbance = {
        "impulse": f"a unit impulse on node {simulation.node}",
        "step": f"a unit step on node {simulation.node}",
        "noise": f"white noise on every node, seed {scenario.seed}",
        "none": "none",
        "table": f"the rows of {scenario.disturbance}, and then zero",
    }[scenario.kind]
    delta = "none"
    if scenario.delta != "none":
        summed = settings.uncertainty.criterion == "nu"
        measure = "summed over all channels" if summed else "on each channel"
        delta = (
            f"{_DELTAS[scenario.delta]} of {simulation.size:.4g} {measure}:"
            f" {simulation.size * beta:.3g} times the margin"
        )
    lines = [f"disturbance  {disturbance}", f"Δ            {delta}"]
    if scenario.reference is not None:
        lines.insert(1, f"reference    {_reference(simulation)}")
    if settings.approximate:
        lines.append(f"response     an impulse takes {simulation.duration:,} steps or more to fade")
    if radius := simulation.radius:
        lines.append(
            f"limit        the worst case diverges above {1 / radius:.4g}:"
            f" {beta / radius:.3g} times the margin"
        )
    return lines


def _reference(simulation: Simulation) -> str:
    scenario = simulation.scenario
    if scenario.one_set_point:
        where = f" at node {simulation.node}" * scenario.reference_at_node
        return f"a step to {scenario.reference:g} for every tracked output{where}"
    if isinstance(scenario.reference, str):
        return f"the rows of {scenario.reference}, of which the last holds"
    return "a step to each tracked output's own set-point"


def _quiet_from(peaks: Floats) -> int:
    """The step from which these peaks stay below a millionth of their largest."""
    return int((peaks > 1e-6 * peaks.max()).nonzero()[0].max(initial=-1)) + 1


def _on_tracking(trajectory: Trajectory) -> str:
    peaks = trajectory.peak_error
    start = f"The tracking error peaked at {peaks.max():.4g}, and"
    if (quiet := _quiet_from(peaks)) < len(peaks):
        return f"{start} is within a millionth of that from step {quiet}."
    return f"{start} was {peaks[-1]:.3g} at the last step."


def _conclusion(trajectory: Trajectory, simulation: Simulation, beta: float) -> str:
    """What was observed. It claims no stability but that which β proves."""
    peaks = trajectory.peak_x
    last, peak = len(peaks) - 1, peaks.max()
    if trajectory.diverged and simulation.size * beta < 1:
        return (
            f"Stopped: |x| reached {peak:.3g} at step {last}. Δ is within the margin, so β"
            " proves that the response is bounded, but the loop amplifies it a million times."
        )
    if trajectory.diverged:
        return f"Diverged: |x| reached {peak:.3g} at step {last}, and the simulation was stopped."
    if 0 < (quiet := _quiet_from(peaks)) <= last:
        return f"Died out: |x| peaked at {peak:.4g}, and is a millionth of that from step {quiet}."
    if simulation.scenario.kind == "table" or simulation.excitation.last_change:
        # The size of x follows that of the tables, so it says nothing about growth.
        return f"|x| peaked at {peak:.4g}, and was {peaks[-1]:.4g} at the last step."
    if (half := len(peaks) // 2) < simulation.duration:
        return (
            f"Too short to tell: |x| reached {peak:.4g}, in less than the"
            f" {2 * simulation.duration:,} steps of two impulse responses."
        )
    if peak > 2 * peaks[:half].max():
        growth = peak / peaks[:half].max()
        return f"Still growing: |x| rose {growth:.3g}-fold in the second half, to {peak:.4g}."
    if (late := peaks[-(half // 2 + 1) :].max()) < peak / 100:
        return (
            f"Dying out: |x| peaked at {peak:.4g}, and was within {late:.3g} in the last quarter."
        )
    return f"Bounded over these {len(peaks):,} steps: |x| stayed within {peak:.4g}."


def _check_target(path: Path) -> None:
    """Check beforehand that `path` can be written, and holds nothing but a simulation."""
    import zipfile

    if path.suffix.lower() != ".npz":
        raise InputError(f"--out {path}: the name must end in .npz")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
        if path.exists():
            with zipfile.ZipFile(path) as archive:
                archive.getinfo("peak_x.npy")
    except (zipfile.BadZipFile, KeyError):
        raise InputError(f"--out {path}: exists and is not a simulation; choose another") from None
    except OSError as error:
        raise InputError(f"--out {path}: cannot be written: {error.strerror}") from None


def _write(path: Path, trajectory: Trajectory, sample_time: float | None) -> None:
    import numpy as np

    from dphi_mpi.results.atomic import replacing

    arrays = dict(vars(trajectory))
    if sample_time is not None:
        arrays["time"] = sample_time * np.arange(len(trajectory.peak_x))
    with replacing(path) as file:
        np.savez(file, **arrays)
    print(f"Wrote {path}")
