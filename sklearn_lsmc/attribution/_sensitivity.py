"""How a proxy responds to a small move in each factor."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.multioutput import MultiOutputRegressor

from .._solvers.differences import SMALL_STEPS, central_differences, derivatives
from .._uncertainty.sources import N_DRAWS
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.rows import root_mean_square
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, inner_step, warn
from .._validation.data import check_factors
from .._validation.labels import row_labels
from .._validation.learners import (
    first_step,
    fitted_range,
    innermost_stage,
    posterior_draws,
    predicted_values,
)
from .._validation.outputs import one_regressor
from .._validation.parameters import check_flag
from ..regressors._base import PolynomialRegressor, ProxyRegressor
from ._function import Function

#: The slope of a fitted spline or network has small kinks, which a second difference must step
#: over. This share of a normal sample's range is about a third of its standard deviation.
_BROAD_STEP = 1 / 24
#: A network of ReLU units records no range, but needs standardised inputs, which span about this.
_STANDARD_RANGE = 8.0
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
    constant or tied to others in the fitting data, and for step functions such as trees. A factor
    that the proxy one-hot encodes has no derivative either.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``. Several outputs are added up.
    X : array-like of shape (n_scenarios, n_features)
        The scenarios.
    order : {1, 2}, default=1
        Whether to return each factor's first derivative, or its own second derivative.
    return_std : bool, default=False
        Whether to return standard errors too. The proxy must then have a ``sample_y`` method.

    Returns
    -------
    derivatives : DataFrame of shape (n_scenarios, n_features)
        Central differences, so a kink gets the mean of its two slopes. The step is 1e-5 times the
        factor's fitted range, or times its value if the proxy records no range, and is widened
        where rounding would blur the result. A second derivative of a fitted regressor other than
        our polynomials is smoothed over a 24th of the range.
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
    last, ranges = one_regressor(proxy), _ranges(function, points)
    is_known = np.isfinite(ranges) & (ranges > 0)
    sizes = np.where(is_known, ranges, np.maximum(np.abs(points), SMALL_STEPS[order] ** 0.5))
    scales = np.where(is_known, ranges, np.maximum(np.abs(points), 1.0))
    is_smoothed = is_known & (order == 2 and not isinstance(last, PolynomialRegressor))
    first_steps = sizes * np.where(is_smoothed, _BROAD_STEP, SMALL_STEPS[order])
    if isinstance(last, ProxyRegressor):  # Ours use double precision, and need no wider step.
        scales = np.where(is_known, first_steps, scales)

    found, errors = np.full((2, *points.shape), np.nan)
    for j, unit in _directions(function):
        along = np.broadcast_to(unit, points.shape)
        found[:, j], steps = derivatives(
            function, points, along, first_steps[:, j], scales[:, j], order
        )
        if not return_std:
            continue
        moves, differences = steps[:, None] * along, found[:, j] * steps**order
        errors[:, j] = _errors(function, points, moves, order, differences) / steps**order
        if is_smoothed[:, j].any():
            # The error of smoothing grows with the square of the step, so doubling adds three more.
            doubled = central_differences(function, points, 2 * moves, order) / (2 * steps) ** order
            errors[:, j] = np.hypot(errors[:, j], (doubled - found[:, j]) / 3)

    unknown = _undetermined(proxy, function.names, ranges.max(axis=0) == 0)
    if hasattr(last, "predict") and not isinstance(last, ProxyRegressor):
        unknown |= _is_step_function(function, points, scales)
    tables = tuple(
        pd.DataFrame(np.where(unknown, np.nan, each), row_labels(X), function.names)
        for each in (found, errors)
    )
    return tables if return_std else tables[0]


def _directions(function: Function) -> list[tuple[int, Array]]:
    """Return the position and the unit vector of each factor that can move by a small amount."""
    units, categorical = np.eye(len(function.names)), function.categorical
    return [(j, unit) for j, unit in enumerate(units) if j not in categorical]


def _ranges(function: Function, points: Array) -> Array:
    """Return how far each factor can move in each scenario before it has crossed the fitted range.

    Behind a transformer, this follows from how fast the regressor's own inputs move. It is zero for
    a factor that was constant, and infinite if nothing is known.
    """
    if (fitted := fitted_range(function.proxy)) is not None:
        return np.broadcast_to(fitted[1] - fitted[0], points.shape)
    ranges, last = np.full(points.shape, np.inf), one_regressor(function.proxy)
    if (fitted := fitted_range(last)) is not None:
        widths = np.reshape(fitted[1] - fitted[0], (-1, 1))
    elif getattr(last, "activation", None) == "relu":
        widths = np.array([[_STANDARD_RANGE]])
    else:
        return ranges

    def inputs(X: Array) -> Array:
        table = innermost_stage(function.proxy, function.table(X))[1]
        return check_factors(table.toarray() if issparse(table) else table).T

    steps = SMALL_STEPS[1] * np.maximum(np.abs(points), SMALL_STEPS[1] ** 0.5)
    for j, unit in _directions(function):
        with inner_step():
            slopes = np.abs(central_differences(inputs, points, steps * unit, 1)) / steps[:, j]
        ranges[:, j] = np.divide(
            widths, slopes, np.full(slopes.shape, np.inf), where=slopes > 0
        ).min(0)
    return ranges


def _errors(function: Function, points: Array, moves: Array, order: int, best: Array) -> Array:
    """Return how far the differences of the proxy's draws lie from the ``best`` estimates."""

    def draws(X: Array) -> Array:
        return posterior_draws(function.proxy, function.table(X), N_DRAWS, stream(root_seed(0)))

    errors = np.empty(len(points))
    for rows in row_blocks(len(points), _BLOCK):
        differences = central_differences(draws, points[rows], moves[rows], order)
        errors[rows] = root_mean_square(differences - best[rows])
    return errors


def _undetermined(proxy: Any, names: list[Any], is_constant: Array) -> Array:
    """Mark the factors that never moved on their own in the fitting data, and warn of them."""
    first = first_step(proxy)
    if isinstance(first, MultiOutputRegressor):
        first = first_step(first.estimators_[0])
    region = getattr(first, "region_", None)
    is_tied = np.zeros(len(names), bool)
    if region is not None:
        is_exact = region.ridge_bounds[1] - region.ridge_bounds[0] < _TIED_RANGE
        weights = np.abs(region.ridges.T[is_exact]) * (region.bounds[1] - region.bounds[0])
        is_tied = (weights > _TIED_SHARE * weights.max(axis=1, keepdims=True)).any(axis=0)
    spread = "Fit on scenarios, or start the paths, from a spread of values."
    for marked, fault, remedy in (
        (is_constant, "did not vary", spread),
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


def _is_step_function(function: Function, points: Array, scales: Array) -> bool:
    """Return whether the proxy is flat between jumps, and warn if so."""

    def changes(share: float) -> Array:
        moves = (share * scales * unit for _, unit in _directions(function))
        return np.any([central_differences(function, points, each, 1) for each in moves], axis=0)

    if 1 - changes(SMALL_STEPS[1]).mean() < _FLAT_SHARE or not changes(0.5).any():
        return False
    warn(
        "The proxy is a step function, as trees and nearest neighbours are, so its derivatives say "
        "nothing about the true ones and are NaN. Use a smooth regressor, such as "
        "BayesianLSMCRegressor."
    )
    return True
