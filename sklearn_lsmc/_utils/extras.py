"""Optional packages, which are imported only when they are needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import an optional module, or raise an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}. Install the {extra} extra, "
            f'sklearn_lsmc[{extra}]. In a clone of the repository, run pip install ".[{extra}]".'
        ) from error
