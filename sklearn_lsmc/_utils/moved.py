"""The old names of private classes and functions, which stored pickles refer to."""

import sys
from types import ModuleType
from typing import Any


def moved(old_module: str, **objects: Any) -> None:
    """Let pickle find ``objects`` under these names in a module that they have left."""
    name = f"sklearn_lsmc.{old_module}"
    vars(sys.modules.setdefault(name, ModuleType(name))).update(objects)
