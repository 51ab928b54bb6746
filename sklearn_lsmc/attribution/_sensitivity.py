"""How a proxy responds to a small move in each factor."""

from typing import Any

import numpy as np
import pandas as pd

from .._uncertainty.sources import N_DRAWS, root_mean_square
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.learners import (
    best_of,
    final_step,
    first_step,
    fitted_range,
    posterior_draws,
    predicted_values,
)
from .._validation.parameters import check_flag
from ..regressors._base import PolynomialRegressor, ProxyRegressor
from ._function import Function

#: A central difference of each order moves a factor by this share of its range. These balance the
#: errors of truncation and of rounding.
_SMALL_STEPS = {1: 1e-5, 2: 1e-4}
#: The slope of a fitted spline or network has small kinks, which a second difference must step
#: over. This share of a normal sample's range is about a third of its standard deviation.
_BROAD_STEP = 1 / 24
#: Factors are tied together if a standardised combination of them spans less than this range. For
#: two factors, that takes a correlation above about 0.9999.
_TIED_RANGE = 0.1
#: A factor takes part in such a tie if its weight is at least this share of the largest.
_TIED_SHARE = 0.05
#: A foreign estimator is a step function if it has no slope at all in this share of the scenarios.
_FLAT_SHARE = 0.75
#: Draws are made for this many scenarios at a time, which limits their memory.
_BLOCK = 4_096


def sensitivities(proxy: Any, X: Data, *, order: int = 1, return_std: bool = False) -> Data:
    """Return the proxy's derivatives in each scenario, in the original units of the factors.

    These are the Greeks: deltas for ``order=1``, and gammas for ``order=2``. A derivative that the
    fit cannot know is NaN, and a warning gives the reason. That is so for a factor that was
    constant or tied to others in the fitting data, and for step functions such as trees.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    X : array-like of shape (n_scenarios, n_features)
        The scenarios.
    order : {1, 2}, default=1
        Whether to return each factor's first derivative, or its own second derivative.
    return_std : bool, default=False
        Whether to return standard errors too. The proxy must then have a ``sample_y`` method.

    Returns
    -------
    derivatives : DataFrame of shape (n_scenarios, n_features)
        Central differences. For a first derivative the step is 1e-5 times the factor's range, so a
        kink gets the mean of its two slopes. For a second derivative it is a 24th of the range,
        except for our polynomials and for functions, which need no smoothing. If the proxy does not
        record its range, the factor's largest size in ``X`` is used.
    std : DataFrame of the same shape
        The standard errors, which include the effect of that smoothing. They are returned only if
        ``return_std`` is set.

    Examples
    --------
    >>> sensitivities(lambda X: X[:, 0] * X[:, 1], [[2.0, 3.0]]).round(6)
        x0   x1
    0  3.0  2.0
    """
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2; got {order!r}.")
    check_flag(return_std, "return_std")
    function, points = Function.on(proxy, X, "X")
    predicted_values(proxy, function.table(points))  # This warns about extrapolation.
    estimator = getattr(proxy, "__self__", proxy)  # The proxy may be an estimator's method.
    fitted, last = fitted_range(proxy), final_step(best_of(estimator))
    widths = np.abs(points).max(axis=0) if fitted is None else fitted[1] - fitted[0]
    widths = np.where(widths > 0, widths, 1.0)
    is_smoothed = (
        order == 2 and hasattr(last, "predict") and not isinstance(last, PolynomialRegressor)
    )
    steps = widths * (_BROAD_STEP if is_smoothed else _SMALL_STEPS[order])
    derivatives = _differences(function, points, steps, order)

    errors = np.empty(points.shape)
    for rows in row_blocks(len(points) if return_std else 0, _BLOCK):
        errors[rows] = _errors(function, points[rows], steps, order, derivatives[rows])
    if return_std and is_smoothed:
        # The error of smoothing grows with the square of the step, so doubling it adds three more.
        doubled = _differences(function, points, 2 * steps, order)
        errors = np.hypot(errors, (doubled - derivatives) / 3)

    unknown = _undetermined(proxy, function.names)
    if hasattr(last, "predict") and not isinstance(last, ProxyRegressor):
        unknown |= _is_step_function(function, points, widths)
    index = X.index if isinstance(X, pd.DataFrame) else None
    tables = tuple(
        pd.DataFrame(np.where(unknown, np.nan, each), index, function.names)
        for each in (derivatives, errors)
    )
    return tables if return_std else tables[0]


def _stencil(points: Array, j: int, step: float, order: int) -> tuple[Array, Array]:
    """Return the points moved along factor ``j``, and the weights of a central difference."""
    moves = np.array([1, -1, 0][: order + 1])
    moved = np.tile(points, (len(moves), 1, 1))
    moved[:, :, j] += step * moves[:, None]
    weights = np.array([1, -1]) / (2 * step) if order == 1 else np.array([1, 1, -2]) / step**2
    return moved.reshape(-1, points.shape[1]), weights


def _differences(function: Function, points: Array, steps: Array, order: int) -> Array:
    derivatives = np.empty(points.shape)
    for j, step in enumerate(steps):
        moved, weights = _stencil(points, j, step, order)
        values = function(moved).reshape(len(weights), -1)
        derivatives[:, j] = weights @ (values - values[-1])
    return derivatives


def _errors(function: Function, points: Array, steps: Array, order: int, best: Array) -> Array:
    """Return how far the derivatives of the proxy's draws lie from the ``best`` estimates."""
    errors = np.empty(points.shape)
    for j, step in enumerate(steps):
        moved, weights = _stencil(points, j, step, order)
        draws = posterior_draws(
            function.proxy, function.table(moved), N_DRAWS, stream(root_seed(0))
        )
        errors[:, j] = root_mean_square(
            weights @ draws.reshape(N_DRAWS, len(weights), -1) - best[:, j]
        )
    return errors


def _undetermined(proxy: Any, names: list[Any]) -> Array:
    """Mark the factors that never moved on their own in the fitting data, and warn of them."""
    fitted, region = fitted_range(proxy), getattr(first_step(proxy), "region_", None)
    is_constant = np.zeros(len(names), bool) if fitted is None else fitted[0] == fitted[1]
    is_tied = np.zeros(len(names), bool)
    if region is not None:
        is_exact = region.ridge_bounds[1] - region.ridge_bounds[0] < _TIED_RANGE
        weights = np.abs(region.ridges.T[is_exact]) * (region.bounds[1] - region.bounds[0])
        is_tied = (weights > _TIED_SHARE * weights.max(axis=1, keepdims=True)).any(axis=0)
    for marked, fault, remedy in (
        (
            is_constant,
            "did not vary",
            "Fit on scenarios, or start the paths, from a spread of values.",
        ),
        (is_tied, "only moved together", "Leave out the factors that follow from the others."),
    ):
        if marked.any():
            listed = ", ".join(repr(names[j]) for j in np.flatnonzero(marked))
            warn(
                f"In the fitting data, {listed} {fault}, so the fit cannot know the derivatives, "
                f"and they are NaN. {remedy}",
                DataWarning,
            )
    return is_constant | is_tied


def _is_step_function(function: Function, points: Array, widths: Array) -> bool:
    """Return whether the proxy is flat between jumps, and warn if so."""
    is_flat = ~_differences(function, points, _SMALL_STEPS[1] * widths, 1).any(axis=1)
    if is_flat.mean() < _FLAT_SHARE or not _differences(function, points, widths / 2, 1).any():
        return False
    warn(
        "The proxy is a step function, as trees and nearest neighbours are, so its derivatives say "
        "nothing about the true ones and are NaN. Use a smooth regressor, such as "
        "BayesianLSMCRegressor."
    )
    return True
