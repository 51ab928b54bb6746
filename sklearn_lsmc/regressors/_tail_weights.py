"""The weights of a second pass, and testing on held-out rows whether they help."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from .._utils.rows import shuffled
from .._utils.typing import Array, Data
from .._validation.data import check_factors
from .._validation.learners import fit_clone, last_stage, quiet_values
from ..measures import ExceedanceProbability, RiskMeasure, in_tail
from ._base import PolynomialRegressor, count_parameters
from ._posterior.sample import merge_copies, standard_order
from ._wrapping import Fits, fit_wrapped

#: The weight of rows far from the tail. It is positive so that the second pass is still determined
#: there.
_FLOOR = 1e-3
#: If an estimator has no formula for its standard error, it is refitted to the halves of this many
#: random splits. A rough estimate is enough, and each split costs two fits.
_N_HALF_SPLITS = 3
#: The search for the crossing point doubles its distance this many times to reach the end of the
#: data. It starts close by, so that it finds the nearest crossing.
_CROSSING_DOUBLINGS = 6
#: A second pass is kept if it lowers the held-out error by this many standard errors. With weaker
#: evidence, it made the figures of flexible regressors worse on average.
_LEAST_T = 3.0
#: It is dropped if more than this share of its tail lies more than this many widths short of the
#: first pass's tail, where the rows had almost no weight.
_MOST_STRAYS, _STRAY_WIDTHS = 0.1, 3.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked fitting data, and a function that gives its factors the user's type of table.

    If there are several ``outputs``, then ``y`` is their sum.
    """

    X: Array
    y: Array
    counts: Array | None
    table: Callable[[Array], Data]
    outputs: dict[str, Array] = field(default_factory=dict)

    def fit(self, model: Any) -> Fits:
        """Return a clone of the model for each output, fitted to these rows."""
        if self.outputs:
            return fit_wrapped(model, self.table(self.X), self.outputs, self.counts)
        return Fits([fit_clone(model, "estimator", self.table(self.X), self.y, self.counts)[0]])

    def values(self, fits: Fits, X: Array | None = None) -> Array:
        """Return the sum of the fits' values, in these rows or in the scenarios ``X``."""
        table = self.table(self.X if X is None else X)
        return np.asarray(sum(quiet_values(each, table, "estimator") for each in fits.terms))

    @property
    def repeats(self) -> Array:
        """The number of times that each row counts."""
        return np.ones(len(self.y)) if self.counts is None else self.counts

    def towards(self, tails: list["Tail"], fitted: Array) -> "Rows":
        """Return the rows weighted towards the tails of a first pass, with the same total."""
        weights = self.repeats * (_FLOOR + sum(tail.relevance(fitted) for tail in tails))
        return replace(self, counts=weights * (self.repeats.sum() / weights.sum()))


class Tail(NamedTuple):
    """The values of a first pass that matter to a measure, which fade out over ``width``."""

    measure: RiskMeasure
    centre: float
    width: float

    @classmethod
    def of(
        cls, measure: RiskMeasure, threshold: float, width: float, rows: Rows, fitted: Array
    ) -> "Tail":
        """Centre the weights on the threshold, or for a probability where the rows cross it."""
        if isinstance(measure, ExceedanceProbability):
            threshold += width * _crossing((fitted - threshold) / width, rows.y - threshold, rows)
        return cls(measure, threshold, width)

    def relevance(self, fitted: Array) -> Array:
        """Return a weight between zero and one for each value."""
        distance = self.measure.sign * (fitted - self.centre) / self.width
        return ndtr(distance) if self.measure.averages_tail else np.exp(-(distance**2) / 2)

    def has_strayed(self, first: Array, second: Array, weights: Array | None) -> bool:
        """Return whether a second pass puts its worst values in scenarios that it neglected."""
        is_in_tail = in_tail(self.measure, second, weights)
        masses = is_in_tail if weights is None else is_in_tail * weights
        is_neglected = self.measure.sign * (first - self.centre) < -_STRAY_WIDTHS * self.width
        return bool(masses[is_neglected].sum() > _MOST_STRAYS * masses.sum())


#: Each half of a sample, with its fits.
Halves = list[tuple[Rows, Fits]]


def fitted_halves(model: Any, rows: Rows, number: int) -> Halves:
    """Fit the model to both halves of a random split, which keeps copies of a row together."""
    table = np.column_stack([rows.X, *rows.outputs.values()])
    table, y, counts = merge_copies(table, rows.y, rows.counts)
    order = standard_order(table, y, counts)[shuffled(len(y), number)]
    is_weighted = rows.counts is not None or len(y) < len(rows.y)
    halves = []
    for half in np.array_split(order, 2):
        X, values = np.hsplit(table[half], [rows.X.shape[1]])
        outputs = dict(zip(rows.outputs, values.T, strict=True))
        halves.append(Rows(X, y[half], counts[half] if is_weighted else None, rows.table, outputs))
    return [(half, half.fit(model)) for half in halves]


def standard_error(
    first: Fits, rows: Rows, fitted: Array, halves: Callable[[int], Halves]
) -> float:
    """Return the root mean squared standard error of the first pass's predictions."""
    # The sum of several polynomials is about as uncertain as a fit of the largest to the sum.
    largest = max(first.terms, key=count_parameters)
    last, factors = last_stage(largest, rows.table(rows.X))
    if isinstance(last, PolynomialRegressor):
        return last.sandwich_error(check_factors(factors), rows.y - fitted, rows.counts)
    # The difference between the fits to two halves has a standard deviation of twice the standard
    # error of the fit to all rows.
    gaps = [
        np.average((rows.values(one) - rows.values(other)) ** 2, weights=rows.counts)
        for (_, one), (_, other) in map(halves, range(_N_HALF_SPLITS))
    ]
    return math.sqrt(np.mean(gaps)) / 2


def second_pass_helps(model: Any, tails: list[Tail], halves: Halves) -> bool:
    """Return whether a second pass on each half predicts every tail of the other half better."""
    gains = []
    for (known, first), (unseen, _) in zip(halves, halves[::-1], strict=True):
        second = known.towards(tails, known.values(first)).fit(model)
        before, after = unseen.values(first), unseen.values(second)
        gain = unseen.repeats * ((unseen.y - before) ** 2 - (unseen.y - after) ** 2)
        gains.append([tail.relevance(before) * gain for tail in tails])
    by_row = np.hstack(gains)
    return bool((by_row.sum(axis=1) > _LEAST_T * np.linalg.norm(by_row, axis=1)).all())


def _crossing(distance: Array, excess: Array, rows: Rows) -> float:
    """Return the ``distance`` at which the local mean of the responses crosses the threshold.

    A biased first pass reaches the threshold in the wrong scenarios. If the weights were
    concentrated on those, the second pass would have to extrapolate to the right ones.
    """

    def local_mean(centre: float) -> float:
        weights = softmax(-((distance - centre) ** 2) / 2) * rows.repeats
        return float(np.average(excess, weights=weights))

    side = local_mean(0.0)
    near, end = 0.0, distance.min() if side > 0 else distance.max()
    for far in end * 2.0 ** np.arange(-_CROSSING_DOUBLINGS, 1):
        if local_mean(far) * side <= 0:
            return float(brentq(local_mean, near, far))
        near = far
    return 0.0
