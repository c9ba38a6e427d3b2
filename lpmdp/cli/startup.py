"""Shortcuts to a quick start that only a process of our own may take."""

import gc
import importlib
import sys

from lpmdp.core.garbage import collector_paused


def import_libraries() -> None:
    """Import what every command needs, in about two thirds of the usual time."""
    if "pyomo" in sys.modules:
        return
    # Modules live as long as the process, so looking for garbage among them is wasted.
    with collector_paused():
        importlib.import_module("lpmdp.io.model_file")
        # On finding SciPy loaded, Pyomo imports scipy.stats, which takes longer than a small
        # solve. Without SciPy in sight, it waits until it needs it.
        scipy = sys.modules.pop("scipy")
        try:
            importlib.import_module("pyomo.common.dependencies")
        finally:
            sys.modules["scipy"] = scipy
        gc.freeze()
