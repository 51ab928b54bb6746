"""A risk figure of uncertain values, and its error."""

import math
from dataclasses import dataclass

import numpy as np

from .._estimate import Estimate, from_sources
from .._utils.typing import Array
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from ..measures import LevelMeasure, RiskMeasure, ThresholdMeasure, in_tail
from .expressions import (
    Expression,
    Predicted,
    blocks_of_draws,
    count_draws,
    each_draw,
    predictions_in,
    std_errors,
)
from .near import errors_beyond
from .sampling import scenario_error

#: This many draws in every scenario show which ones are near the figure. To save time, only those
#: get all the draws.
FEW_DRAWS = 12
#: A scenario is near the figure if it is within this many standard errors of the start of the tail.
#: The margin is wide because those errors are estimated from few draws.
NEAR_MARGIN = 5.0
#: The start of the tail is uncertain too, by about this many of the scenarios' standard errors.
_START_MARGIN = 2
#: After a few runs on many factors, nearly every scenario may be near the figure. To save time, the
#: number that get all the draws is limited to this multiple of the size of the tail, or to this
#: number if it is larger.
_TAILS_DRAWN, _FEWEST_DRAWN = 20, 2**14


@dataclass(frozen=True, eq=False)
class Figure:
    """A figure of the best estimates and of each draw, with the scenarios' values and errors.

    The best estimates are smoother than the true values and understate a tail, while the draws
    overstate it. The figure is taken halfway between. None of the errors includes any widening.
    """

    of_values: float
    of_draws: Array
    values: Array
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
    def spread(self) -> float:
        """The standard deviation of the figure over the draws."""
        return float((self.of_draws - self.of_values).std(ddof=1))

    @property
    def error(self) -> float:
        """The standard error of the figure."""
        return math.hypot(self.spread, self.half_gap)


def figure_of(expression: Expression, measure: RiskMeasure, weights: Array | None) -> Figure:
    """Apply a measure to the values and to each of their draws."""
    values, errors = expression.value, _rough_errors(expression)
    masses = np.ones(len(values)) if weights is None else weights
    rows, is_beyond = _rows_to_draw(measure, values, errors, weights)
    # Only the total weight of the other scenarios matters, so those on each side of the figure are
    # merged into one, which has the best or the worst value.
    is_before = ~is_beyond
    is_before[rows] = False
    lumps = np.array([masses[is_before].sum(), masses[is_beyond].sum()])
    ends = np.array([values.min(), values.max()])[:: int(measure.sign)][lumps > 0]
    lumped = weights if len(rows) == len(values) else np.append(masses[rows], lumps[lumps > 0])
    figures, squares = [], np.zeros(len(rows))
    for draw in each_draw(expression, rows):
        figures.append(measure.figure(np.append(draw, ends), lumped))
        squares += (draw - values[rows]) ** 2
    errors[rows] = np.sqrt(squares / len(figures))
    return Figure(measure.figure(values, weights), np.array(figures), values, errors)


def mean_of(expression: Expression, weights: Array | None) -> Figure:
    """Return the mean of the values and of each draw. The scenarios' own errors are left out."""
    values, n_draws = expression.value, count_draws(expression)
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    moves = np.zeros(n_draws)
    for block, (draws,) in blocks_of_draws([expression], np.arange(len(values)), n_draws):
        moves += (draws - values[block]) @ shares[block]
    mean = float(shares @ values)
    return Figure(mean, mean + moves, values, np.empty(0))


def widening_of(expression: Expression) -> float:
    """Return the factor by which the errors are multiplied, which is the largest of any source."""
    return max(part.source.widening for part in predictions_in(expression))


def omissions_of(expression: Expression) -> str:
    """Name the errors that the draws do not cover."""
    return ", and ".join(dict.fromkeys(part.source.omits for part in predictions_in(expression)))


def estimate_of(
    expression: Expression,
    measure: RiskMeasure,
    weights: Array | None,
    confidence: float,
    figure: Figure | None = None,
) -> Estimate:
    """Return a figure with its interval and any warnings. Pass ``figure`` if it is known."""
    warn_if_extrapolated(expression, in_tail(measure, expression.value, weights), weights)
    figure = figure or figure_of(expression, measure, weights)
    sources = {
        "proxy": widening_of(expression) * figure.error,
        "scenarios": scenario_error(measure, figure.values, weights),
    }
    omits = omissions_of(expression)
    return from_sources(figure.value, sources, omits, confidence, possible=measure.bounds)


def warn_if_extrapolated(
    expression: Expression, matters: Array, weights: Array | None, subject: str = "the tail"
) -> None:
    """Warn, once, if the scenarios that matter lie outside the region of any proxy."""
    any(
        warn_if_tail_is_extrapolated(
            part.source.proxy, part.X, matters, weights, subject, part.source.remedy
        )
        for part in predictions_in(expression)
        if not part.tested
    )


def _rough_errors(expression: Expression) -> Array:
    # The cost of drawing from a Gaussian process grows with the cube of the number of rows.
    if isinstance(expression, Predicted) and hasattr(expression.source.proxy, "kernel_"):
        return expression.source.proxy.predict(expression.X, return_std=True)[1]
    return std_errors(expression, FEW_DRAWS)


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
    if len(rows) > (most := max(_TAILS_DRAWN * int(np.sum(z >= 0)), _FEWEST_DRAWN)):
        rows = np.sort(rows[np.argsort(distances[rows], kind="stable")[:most]])
    is_beyond = z > 0
    is_beyond[rows] = False
    return rows, is_beyond
