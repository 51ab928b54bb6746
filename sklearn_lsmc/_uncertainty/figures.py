"""A risk figure of uncertain values, and its error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._estimate import Estimate, from_sources
from .._utils.typing import Array
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.frames import select_rows
from ..measures import LevelMeasure, RiskMeasure, ThresholdMeasure, in_tail
from .drawn import Drawn
from .expressions import (
    Expression,
    Predicted,
    blocks_of_draws,
    count_draws,
    each_draw,
    is_linear,
    predictions_in,
    scenarios_of,
    std_errors,
)
from .near import errors_beyond, representatives, spread_representatives
from .sampling import scenario_error

#: This many draws show which scenarios are near the figure. To save time, only those get all the
#: draws.
FEW_DRAWS = 12
#: A scenario is near the figure if it is within this many standard errors of the start of the tail.
#: The margin is wide because those errors are estimated from few draws.
NEAR_MARGIN = 5.0
#: The start of the tail is uncertain too, by about this many of the scenarios' standard errors.
_START_MARGIN = 2
#: No number of scenarios matches an exact proxy. They count as enough once their error is this
#: share of a quantile's distance from the median, or the second share of any other figure.
_SMALL_ERROR, _SMALL_ERROR_OF_EXCESS = 1e-3, 1e-2


@dataclass(frozen=True, eq=False)
class Figure:
    """A figure of the best estimates and of each draw, and the values that it was computed from.

    The best estimates are smoother than the true values and understate a tail, while the draws
    overstate it. The figure is taken halfway between. None of the errors includes any widening.

    The scenarios at ``rows`` were drawn. They have the standard errors ``errors``, and stand for
    scenarios with the total weights ``masses``.
    """

    of_values: float
    of_draws: Array
    values: Array
    rows: Array
    masses: Array
    errors: Array

    @property
    def half_gap(self) -> float:
        """Half the way from the best estimates' figure to the mean of the draws' figures."""
        return float((self.of_draws - self.of_values).mean()) / 2

    @property
    def value(self) -> float:
        """The estimate of the figure."""
        return self.of_values + self.half_gap

    @property
    def drawn(self) -> Drawn:
        """The estimate, with the figures of the draws."""
        return Drawn(self.value, self.of_draws)

    @property
    def error(self) -> float:
        """The standard error of the figure."""
        return math.hypot(self.drawn.spread, self.half_gap)

    def minus(self, other: Drawn) -> "Figure":
        """Subtract a number whose draws are joint with these, so that a common error cancels."""
        moves = other.value + other.draws - other.draws.mean()
        return replace(self, of_values=self.of_values - other.value, of_draws=self.of_draws - moves)


def figure_of(expression: Expression, measure: RiskMeasure, weights: Array | None) -> Figure:
    """Apply a measure to the values and to each of their draws."""
    rows, masses = representatives(measure, expression, weights)
    values, errors = expression.value[rows], _rough_errors(expression, rows)
    near, is_beyond = _rows_to_draw(measure, values, errors, masses)
    # Only the total weight of the other scenarios matters, so those on each side of the figure are
    # merged into one, which has the best or the worst value.
    is_before = ~is_beyond
    is_before[near] = False
    lumps = np.array([masses[is_before].sum(), masses[is_beyond].sum()])
    ends = np.array([values.min(), values.max()])[:: int(measure.sign)][lumps > 0]
    lumped = np.append(masses[near], lumps[lumps > 0])
    shares = None if (lumped == 1).all() else lumped
    figures, squares, best = [], np.zeros(len(near)), values[near]
    for draw in each_draw(expression, rows[near]):
        figures.append(measure.figure(np.append(draw, ends), shares))
        squares += (draw - best) ** 2
    errors[near] = np.sqrt(squares / len(figures))
    # The representatives show how far each draw moves the figure, and give a quantile exactly.
    measured = (expression.value, weights) if measure.averages_tail else (values, masses)
    of_values = measure.figure(*measured)
    moves = np.array(figures) - measure.figure(np.append(best, ends), shares)
    return Figure(of_values, of_values + moves, expression.value, rows, masses, errors)


def mean_of(expression: Expression, weights: Array | None) -> Figure:
    """Return the mean of the values and of each draw. The scenarios' own errors are left out."""
    values, n_draws = expression.value, count_draws(expression)
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    mean, moves, rows = float(shares @ values), np.zeros(n_draws), np.arange(len(values))
    if is_linear(expression):  # A user's function may jump, and a few rows would miss the jump.
        rows, shares = spread_representatives(expression, shares)
    for block, (draws,) in blocks_of_draws([expression], rows, n_draws):
        moves += (draws - values[rows[block]]) @ shares[block]
    return Figure(mean, mean + moves, values, *np.empty((3, 0)))


def widening_of(expression: Expression) -> float:
    """Return the factor by which the errors are multiplied, which is the largest of any source."""
    return max((part.source.widening for part in predictions_in(expression)), default=1.0)


def omissions_of(expression: Expression) -> str:
    """Name the errors that the draws do not cover."""
    omissions = dict.fromkeys(part.source.omits for part in predictions_in(expression))
    return ", and ".join(omissions) or "any error in the exact values"


def estimate_of(
    expression: Expression,
    measure: RiskMeasure,
    weights: Array | None,
    confidence: float,
    figure: Figure | None = None,
    subject: str = "the tail",
) -> Estimate:
    """Return a figure with its interval and any warnings. Pass ``figure`` if it is known."""
    figure = figure or figure_of(expression, measure, weights)
    warn_of_tail(expression, measure, figure, subject)
    of_proxy = widening_of(expression) * figure.error
    of_scenarios = scenario_error(
        measure, figure.values, weights, order=expression.order, scenarios=scenarios_of(expression)
    )
    sources, omits = {"proxy": of_proxy, "scenarios": of_scenarios}, omissions_of(expression)
    estimate = from_sources(figure.value, sources, omits, confidence, possible=measure.bounds)
    wanted = max(of_proxy, _small_error(measure, expression, figure.value))
    if not of_scenarios > wanted > 0:
        return estimate
    enough = len(figure.values) * (of_scenarios / wanted) ** 2
    return replace(estimate, enough_scenarios=int(float(f"{enough:.1e}")))  # Two digits suffice.


def _small_error(measure: RiskMeasure, expression: Expression, figure: float) -> float:
    """Return a sampling error that is too small to be worth more scenarios."""
    if not isinstance(measure, LevelMeasure):
        return _SMALL_ERROR_OF_EXCESS * abs(figure)
    median = expression.value[expression.order[len(expression.order) // 2]]
    return _SMALL_ERROR * abs(figure - median)


def warn_of_tail(
    expression: Expression, measure: RiskMeasure, figure: Figure, subject: str
) -> None:
    """Warn if a figure's tail lies outside the region of any proxy."""
    tail = in_tail(measure, figure.values[figure.rows], figure.masses)
    warn_if_extrapolated(expression, figure.rows[tail], figure.masses[tail], subject)


def warn_if_extrapolated(
    expression: Expression, rows: Array, weights: Array | None, subject: str
) -> None:
    """Warn, once, if the scenarios at ``rows`` lie outside the region of any proxy."""
    every = np.ones(len(rows), bool)
    for part in predictions_in(expression):
        if not part.tested:
            proxy, X, remedy = part.source.proxy, select_rows(part.X, rows), part.source.remedy
            if warn_if_tail_is_extrapolated(proxy, X, every, weights, subject, remedy):
                return


def _rough_errors(expression: Expression, rows: Array) -> Array:
    # The cost of drawing from a Gaussian process grows with the cube of the number of rows.
    if isinstance(expression, Predicted) and hasattr(expression.source.proxy, "kernel_"):
        return expression.source.proxy.predict(select_rows(expression.X, rows), return_std=True)[1]
    return std_errors(expression, FEW_DRAWS, rows)


def _rows_to_draw(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Return the positions of the scenarios near the figure, and which others are in the tail."""
    if not isinstance(measure, LevelMeasure | ThresholdMeasure):  # It may depend on any scenario.
        return np.arange(len(values)), np.zeros(len(values), bool)
    start = measure.tail_start(values, weights)
    doubt = max(
        abs(measure.tail_start(values + side * _START_MARGIN * errors, weights) - start)
        for side in (-1, 1)
    )
    z = errors_beyond(measure, values, errors + doubt / NEAR_MARGIN, weights)
    distances = np.maximum(-z, 0) if measure.averages_tail else np.abs(z)
    rows = np.flatnonzero(distances <= NEAR_MARGIN)
    is_beyond = z > 0
    is_beyond[rows] = False
    return rows, is_beyond
