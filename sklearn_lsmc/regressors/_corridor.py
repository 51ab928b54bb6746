"""Bounds, called corridors, that limit a polynomial where there is no data.

The trend corridor follows the polynomial's quadratic trend, and is just wide enough to contain
every fitting row. Far from the data, the trend continues and the terms of higher degree are cut
off. The level corridor is the range of the responses, and suits a value that is bounded. The
held-out rows decide which corridor is used, if any.
"""

from typing import cast

import numpy as np

from .._formula import Clip, Factors, Linear, Mixture, Node, Terms, linear
from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis
from ._base import PolynomialRegressor
from ._least_squares import fit_polynomial

#: The degree of the trend. A quadratic keeps the value's slope and convexity, and grows slowly
#: compared with the higher terms.
_TREND_DEGREE = 2
#: One choice is clearly better than another if it lowers the held-out sum of squares by this many
#: mean squared errors. That is as much as a single error of five standard deviations.
_CLEAR_GAIN = 25.0
#: The lowest or highest response counts as a bound if this many different scenarios have exactly
#: that value, which is unlikely to happen by chance.
_SCENARIOS_AT_BOUND = 5

#: The choices, in the order in which ``fit_corridors`` lists them.
FREE, TREND, LEVEL = range(3)

#: The trend's coefficients on the polynomial's terms, and the lowest and highest allowed difference
#: from the trend. It is a plain tuple, so that proxy files and pickles can store it directly.
Corridor = tuple[Array, float, float]


def fit_corridors(
    model: PolynomialRegressor, X: Array, y: Array, weights: Array | None
) -> list[Corridor | None]:
    """Return the three choices: no corridor, the trend corridor and the level corridor."""
    level = np.zeros(len(model.coef_)), float(y.min()), float(y.max())
    return [None, _about_trend(model, X, y, weights), level]


def pinned_ends(X: Array, y: Array) -> Array:
    """Return whether the lowest response is evidently a bound, and whether the highest is."""
    return np.array(
        [len(np.unique(X[y == end], axis=0)) >= _SCENARIOS_AT_BOUND for end in (y.min(), y.max())]
    )


def choose_corridor(errors: Array, share: Array, pinned: Array) -> int:
    """Return the best choice of corridor, given one row of held-out errors for each choice."""
    losses = errors**2 * share
    clear = _CLEAR_GAIN * losses.sum(axis=1).min() / share.sum()
    saved = losses[TREND] - losses[LEVEL]
    capped = errors[LEVEL] < errors[TREND]
    # The floor and the cap are tested separately, and both must be justified. An option has a
    # floor, but that is no reason to cap it.
    helps = np.array([saved[~capped].sum(), saved[capped].sum()]) > clear
    if (helps | pinned).all():
        return LEVEL
    return FREE if losses[TREND].sum() - losses[FREE].sum() > clear else TREND


def _about_trend(
    model: PolynomialRegressor, X: Array, y: Array, weights: Array | None
) -> Corridor | None:
    """Return the trend corridor, which contains both the responses and the fitted values.

    The result is None if the polynomial has no terms beyond its trend.
    """
    in_trend = model.powers_.sum(axis=1) <= _TREND_DEGREE
    if in_trend.all():
        return None
    basis = _trend_basis(model)
    trend = np.zeros(len(in_trend))
    trend[in_trend] = fit_polynomial(basis, X, y, weights)[0]
    departures = np.array([y, model.evaluate(X)]) - basis.combine(X, trend[in_trend])
    return trend, float(departures.min()), float(departures.max())


def confine(
    model: PolynomialRegressor, corridor: Corridor | None, X: Array, values: Array
) -> Array:
    """Keep the model's ``values`` at ``X`` inside its corridor, if it has one."""
    if corridor is None:
        return values
    trend, low, high = corridor
    centre = _trend_basis(model).combine(X, trend[model.powers_.sum(axis=1) <= _TREND_DEGREE])
    return values.clip(centre + low, centre + high)


def confined_formulas(
    model: PolynomialRegressor, corridor: Corridor, inputs: Node
) -> tuple[Node, Node]:
    """Return the trend and the clipped difference from it, which add up to the bounded model."""
    trend, low, high = corridor
    terms = _terms(model, inputs)
    departure = Clip(linear(terms, model.coef_ - trend), np.array([low]), np.array([high]))
    # Writing the difference as a mixture with one cluster lets polynomial_terms list it.
    return linear(terms, trend), Mixture(linear(terms, np.zeros(1)), departure)


def _terms(model: PolynomialRegressor, inputs: Node) -> Terms:
    return cast(Terms, cast(Linear, model.to_formula(inputs)).source)


def _trend_basis(model: PolynomialRegressor) -> PolynomialBasis:
    terms = _terms(model, Factors(model.powers_.shape[1]))
    return PolynomialBasis.from_formula(terms).up_to(_TREND_DEGREE)
