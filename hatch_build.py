"""Compile the kernels while the package is installed, so that a first run need not.

Machine code is used only on the kind of processor that it was built for. Elsewhere, or if this step
fails or HATCH_BUILD_NO_HOOKS=1 skips it, a run compiles the kernels that it needs.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "dphi_mpi/kernels/machine_code"


class CompileKernels(BuildHookInterface):
    """Fills the source tree's folder of machine code, which a wheel then includes."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        of_a_rank = ("PMI_", "PMIX_", "OMPI_", "SLURM_")  # an install may run inside a job
        alone = {key: os.environ[key] for key in os.environ if not key.startswith(of_a_rank)}
        command = [sys.executable, "-m", "dphi_mpi.kernels.toolchain.install"]
        if subprocess.run(command, cwd=self.root, env=alone).returncode:
            self.app.display_warning("the first run will compile the kernels that are missing")
        if Path(self.root, _FOLDER).is_dir():
            build_data["artifacts"].append(f"/{_FOLDER}/*.o")
