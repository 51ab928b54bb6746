"""Several outputs: fitting a proxy to each column of values, and drawing from them jointly."""

from typing import Any

import numpy as np

from .._utils.parallel import run_tasks
from .._utils.rows import root_mean_square
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step

#: Two proxies' errors have this share of the correlation of their residuals. It is below one
#: because each proxy smooths the noise in its own way, and has a bias of its own.
_SHARED_SHARE = 0.9


def fit_each(
    proxies: list[Any],
    parameters: dict[str, Any],
    X: Data,
    columns: dict[str, Array],
    weights: Array | None,
    options: dict[str, Any],
    *,
    n_jobs: int | None,
    verbose: bool | None,
) -> dict[str, Any]:
    """Fit each proxy to its column. Any workers share out the columns."""
    quiet = {
        name: value for name, value in (("n_jobs", None), ("verbose", False)) if name in parameters
    }
    tasks = [
        (proxy.set_params(**quiet), name, y)
        for proxy, (name, y) in zip(proxies, columns.items(), strict=True)
    ]
    work: dict[str, Any] = {"n_jobs": n_jobs, "verbose": bool(verbose), "label": "Outputs"}
    fitted = run_tasks(_fit_one, (X, weights, options), tasks, len(tasks), **work)
    return dict(zip(columns, fitted, strict=True))


def _fit_one(
    X: Data, weights: Array | None, options: dict[str, Any], proxy: Any, name: str, y: Array
) -> Any:
    try:
        with inner_step():
            return proxy.fit(X, y, weights, **options)
    except ValueError as error:
        error.add_note(f"While fitting the column {name!r} of y.")
        raise


def error_correlation(residuals: Array, counts: Array | None) -> Array:
    """Return the correlation of the proxies' errors, given a row of residuals for each.

    The outputs share their paths, so their errors are correlated much as their residuals are.
    """
    products = (residuals if counts is None else residuals * counts) @ residuals.T
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    correlation = _SHARED_SHARE * products / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def correlated(correlation: Array, values: list[Array], draws: list[Array]) -> list[Array]:
    """Mix independent draws of several outputs, one row per draw, so that they are correlated.

    The mixing is done in units of each scenario's standard error, which therefore stays the same.
    """
    sizes, axes = np.linalg.eigh(correlation)
    moves = np.array([own - value for own, value in zip(draws, values, strict=True)])
    errors = np.array([root_mean_square(own) for own in moves])[:, None]
    moves /= np.where(errors > 0, errors, 1.0)
    mixed = np.tensordot((axes * np.sqrt(sizes.clip(min=0))) @ axes.T, moves, 1)
    return [value + own for value, own in zip(values, errors * mixed, strict=True)]
