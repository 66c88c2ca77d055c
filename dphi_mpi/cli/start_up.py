"""Savings in the command's start-up, which is most of a small run's time.

They change the whole process, so the Python interface does not use them.
"""

from __future__ import annotations

import atexit
import gc
import importlib.util
import sys

# scipy looks up every name in numpy, and so would import these parts of it, which it does not use.
_SELDOM_USED = ("f2py", "testing", "polynomial", "fft", "ma")


def spare_the_collector() -> None:
    """Make the garbage collector run less often, and not at all at exit.

    Importing makes many long-lived objects, and it would scan them again and again.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def import_numpy_lightly() -> None:
    """Import numpy, and leave its seldom used parts to load when something is read from them."""
    import numpy

    for part in _SELDOM_USED:
        name = f"numpy.{part}"
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)
