"""The warning classes, and warnings that point at the user's own line."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_IS_INNER = ContextVar("is_inner", default=False)


class DataWarning(UserWarning):
    """A warning about data that is valid but looks wrong.

    Typical causes are a marker such as -999 from a failed run, and a column of row numbers among
    the risk factors. The data is never changed or dropped.

    Examples
    --------
    >>> warnings.simplefilter("error", DataWarning)  # doctest: +SKIP
    """

    __module__ = "sklearn_lsmc"


class ExtrapolationWarning(UserWarning):
    """A warning that a proxy is used outside the region in which it was fitted.

    Examples
    --------
    >>> warnings.simplefilter("ignore", ExtrapolationWarning)  # doctest: +SKIP
    """

    __module__ = "sklearn_lsmc"


@contextmanager
def inner_step() -> Iterator[None]:
    """Skip the data warnings in the inner steps of a job, which checks its data once itself."""
    token = _IS_INNER.set(True)
    try:
        yield
    finally:
        _IS_INNER.reset(token)


def is_inner_step() -> bool:
    """Return whether the caller is running inside ``inner_step``."""
    return _IS_INNER.get()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
