"""A short hash that identifies a fitted function."""

import hashlib
import json
from typing import Any

from .steps import Program, Ref, Value

#: Twelve hexadecimal digits can be compared by eye. Among 100,000 proxies, the chance that any
#: two share them is 2 in 100,000.
_N_DIGITS = 12


def fingerprint(proxy: Any) -> str:
    """Return a short hash of a proxy's fitted function.

    Use it to check that a report, a workbook and exported source all come from the same proxy. It
    covers the names of the factors and all the arithmetic, with every coefficient at full
    precision. It is the same on any machine, and after saving and loading or pickling. Settings
    that do not alter the function, such as ``n_jobs``, do not alter the fingerprint either.

    Parameters
    ----------
    proxy : estimator
        Any fitted regressor that :func:`export_source` accepts.

    Returns
    -------
    str
        Twelve hexadecimal digits.

    Notes
    -----
    Fitting again on another machine can change the last digits of the coefficients, and so the
    fingerprint. The fitted ranges and the error bar are not part of it.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> from sklearn_lsmc.persistence import load_proxy, save_proxy
    >>> proxy = LSMCRegressor(1).fit([[0], [1]], [1, 3])
    >>> save_proxy(proxy, "proxy.json")
    >>> fingerprint(load_proxy("proxy.json")) == fingerprint(proxy)
    True
    """
    return fingerprint_of(Program.of(proxy))


def fingerprint_of(program: Program) -> str:
    """Return the fingerprint of a proxy that has already been flattened."""
    steps = [[step.operation, *map(_exact, step.arguments)] for step in program.steps]
    text = json.dumps([program.names, steps, list(map(_exact, program.outputs))])
    return hashlib.sha256(text.encode("ascii")).hexdigest()[:_N_DIGITS]


def _exact(value: Value) -> int | str:
    # Adding zero turns -0.0 into 0.0.
    return int(value.position) if isinstance(value, Ref) else (value + 0.0).hex()
