"""Private modules that have moved, but that older pickles refer to by their old names."""

import importlib
import sys

#: Each old module, and the one that now holds its classes.
_MOVED = {
    "simulators._base": "_simulation.simulator",
    "simulators._shocks": "_simulation.shocks",
    "estimation._rounds.campaign": "study._storage.old_formats",
    "estimation._rounds.outlook": "study._storage.old_formats",
    "estimation._rounds.records": "study._storage.old_formats",
}


def keep_old_paths() -> None:
    """Let pickle find each moved module under its old name."""
    for old, new in _MOVED.items():
        sys.modules[f"sklearn_lsmc.{old}"] = importlib.import_module(f"sklearn_lsmc.{new}")
