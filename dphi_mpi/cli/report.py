"""`dphi report`: results as one HTML page."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from dphi_mpi.network.environment import launched
from dphi_mpi.problem.status import InputError


def command(
    folders: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[DIR]...", help="Results to show side by side. Default: the newest in out/."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PAGE.html",
            help="The page, or a folder for it. Default: report.html, in DIR if that is one.",
        ),
    ] = None,
) -> None:
    """Write one self-contained HTML page about some results, and its figures as PNG."""
    if (launch := launched()) and launch.rank > 0:
        return
    folders = folders or [_newest_result()]
    from dphi_mpi.report.page import figure_folder, write_report

    page = write_report(folders, out)
    print(f"Wrote {page}, and its figures to {figure_folder(page)}")


def _newest_result() -> Path:
    summaries = list(Path("out").glob("*/summary.json"))
    if not summaries:
        raise InputError("there is no result in out/; name the folder, as in `dphi report DIR`")
    return max(summaries, key=lambda path: path.stat().st_mtime_ns).parent
