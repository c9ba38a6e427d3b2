"""Shortcuts to a quick start that only a process of our own may take."""

import gc
import importlib
import sys

from lpmdp.support.garbage import collector_paused


def import_libraries() -> None:
    """Modules live as long as the process, so looking for garbage among them is wasted."""
    if "pyomo" not in sys.modules:
        with collector_paused():
            importlib.import_module("lpmdp.io.model_file")
            importlib.import_module("pyomo.core")
            gc.freeze()
