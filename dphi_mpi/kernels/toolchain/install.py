"""Build every object file ahead of its use, on all cores. Installing the package runs this.

`python -m dphi_mpi.kernels.toolchain.install [FOLDER]` fills FOLDER, by default the package's own.
"""

from __future__ import annotations

import itertools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dphi_mpi.kernels.toolchain import cache

_MOST_PROCESSES = 4  # each takes about 400 MB, and the largest module sets the time


def install(folder: Path) -> list[str]:
    """Leave just this source's object files in the folder. Returns the modules that failed."""
    modules = list(itertools.chain(*cache.GROUPS))
    folder.mkdir(parents=True, exist_ok=True)
    for stale in set(folder.glob("*.o")) - {folder / cache.file_name(each) for each in modules}:
        stale.unlink()

    def fails(module: str) -> bool:
        if (code := cache.read(module, folder) or cache.built(module)) is not None:
            cache.write(module, folder, code)
        return code is None

    modules.sort(key=lambda m: -sum(path.stat().st_size for path in cache.sources(f"kernels.{m}")))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_PROCESSES)) as pool:
        return list(itertools.compress(modules, pool.map(fails, modules)))


if __name__ == "__main__":
    if failed := install(Path(sys.argv[1]) if sys.argv[1:] else cache.INSTALLED):
        sys.exit(f"these kernels could not be built: {', '.join(failed)}")
