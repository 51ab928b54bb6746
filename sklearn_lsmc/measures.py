"""Risk measures, which are small immutable objects that define a risk figure and compute it.

Use ``tail="upper"`` if large values are bad, as for losses and liabilities. Use ``tail="lower"`` if
small values are bad, as for assets and own funds. Apart from probabilities, the figures are in the
units of the values.
"""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._utils.storable import Stamped
from ._utils.typing import Array, Data, Tail
from ._utils.warnings import warn
from ._validation.data import check_values, check_weights, warn_if_misaligned
from ._validation.parameters import check_choice, check_number, check_probability

__all__ = [
    "ExceedanceProbability",
    "ExpectedExcess",
    "ExpectedShortfall",
    "RiskMeasure",
    "ValueAtRisk",
]

#: A sum of weights may miss its level by this share of the total weight through rounding alone.
_RANK_TOLERANCE = 1e-13


class RiskMeasure(ABC):
    """The base class of risk measures. Subclass it to define a measure of your own.

    A subclass needs the attribute ``tail`` and the methods :meth:`tail_start` and :meth:`figure`.
    It can then be used with the scorer, the two-pass regressor and the functions that estimate
    risk.

    Attributes
    ----------
    tail : {"upper", "lower"}
        Whether large or small values are bad.
    averages_tail : bool, default=True
        Whether the figure depends on the whole tail, or only on the scenarios at its start.
    bounds : tuple of float, default=(-inf, inf)
        The lowest and highest possible figure. Confidence intervals are kept within these bounds.

    Examples
    --------
    A range VaR is the mean of the values between two quantiles, here those at 90% and 95%.

    >>> class RangeVaR(RiskMeasure):
    ...     tail = "upper"
    ...
    ...     def tail_start(self, values, weights=None, total=None):
    ...         return ValueAtRisk(0.9).figure(values, weights, total)
    ...
    ...     def figure(self, values, weights=None, total=None):
    ...         wide = ExpectedShortfall(0.9).figure(values, weights, total)
    ...         narrow = ExpectedShortfall(0.95).figure(values, weights, total)
    ...         return 2 * wide - narrow
    >>> round(RangeVaR()(range(1, 101)), 6)
    93.0
    """

    tail: Tail
    averages_tail: ClassVar[bool] = True
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __call__(self, values: Data, sample_weight: Data = None) -> float:
        """Compute the risk figure of a sample of values.

        Parameters
        ----------
        values : array-like of shape (n_scenarios,)
            The value in each scenario.
        sample_weight : array-like of shape (n_scenarios,), default=None
            How many times each scenario counts.

        Returns
        -------
        float
            The figure.
        """
        warn_if_misaligned(values=values, sample_weight=sample_weight)
        values = check_values(values)
        weights = check_weights(sample_weight, len(values))
        if weights is None:
            self._warn_if_too_few_scenarios(len(values))
        else:
            # If the worst scenario has a weight below one, the sample resolves the tail as finely
            # as a correspondingly larger one would.
            worst = np.argmax(np.where(weights > 0, self.sign * values, -np.inf))
            self._warn_if_too_few_scenarios(weights.sum() / min(weights[worst], 1.0))
        return self.figure(values, weights)

    @property
    def sign(self) -> float:
        """The factor that turns values into losses, which are bad when large."""
        return 1.0 if self.tail == "upper" else -1.0

    @abstractmethod
    def figure(
        self, values: Array, weights: Array | None = None, total: float | None = None
    ) -> float:
        """Compute the figure from arrays that have already been validated.

        Parameters
        ----------
        values : ndarray of shape (n_scenarios,)
            The value in each scenario.
        weights : ndarray of shape (n_scenarios,), default=None
            The weight of each scenario. None gives each a weight of one.
        total : float, default=None
            The total weight of the whole distribution. None means the sum of the weights.
            Importance sampling knows this total exactly, and the weights need not add up to it. An
            implementation should therefore sum the weights starting from the tail, and divide by
            ``total`` instead of normalising them.

        Returns
        -------
        float
            The figure.
        """

    @abstractmethod
    def tail_start(
        self, values: Array, weights: Array | None = None, total: float | None = None
    ) -> float:
        """Return the value at which the tail begins. The scenarios from there on set the figure.

        Parameters
        ----------
        values, weights, total
            As in :meth:`figure`.

        Returns
        -------
        float
            The start of the tail in the units of the values, such as a quantile or a threshold.
        """

    def _warn_if_too_few_scenarios(self, n_scenarios: float) -> None:  # noqa: B027
        """Warn if there are too few scenarios for any of them to lie in the tail."""


class _TailMeasure(Stamped, RiskMeasure):
    """A measure given by the tail's start and either the mean excess or the probability beyond."""

    def figure(
        self, values: Array, weights: Array | None = None, total: float | None = None
    ) -> float:
        """Compute the figure from arrays that have already been validated."""
        total = total or (len(values) if weights is None else float(weights.sum()))
        start = self.tail_start(values, weights, total)
        distance = self.sign * (values - start)
        excess = np.maximum(distance, 0.0) if self.averages_tail else distance > 0
        beyond = excess.sum() if weights is None else excess @ weights
        # Adding zero turns a negative zero into a positive one.
        return self._from_tail(start, float(beyond) / total) + 0.0

    @abstractmethod
    def _from_tail(self, start: float, beyond: float) -> float:
        """Return the figure, given the tail's start and the mean excess or probability beyond."""


@dataclass(frozen=True)
class LevelMeasure(_TailMeasure):
    """A measure whose tail has a given probability."""

    level: float = 0.995
    tail: Tail = "upper"

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", check_probability(self.level, "level"))
        check_choice(self.tail, "tail", ("upper", "lower"))
        if self.level < 0.5:
            warn(
                f"A level of {self.level:g} gives a figure among the best outcomes. The level "
                "should be close to one for both the upper and the lower tail, so you may mean "
                f"{1 - self.level:g}."
            )

    def _warn_if_too_few_scenarios(self, n_scenarios: float) -> None:
        share = 1 - self.level + _RANK_TOLERANCE
        if share * n_scenarios < 1:
            warn(
                f"At level {self.level:g} the tail of {n_scenarios:,.0f} scenarios holds under one "
                f"scenario, so the figure is just the worst one. Use at least "
                f"{math.ceil(1 / share):,} scenarios, and preferably a hundred times that."
            )

    def tail_start(
        self, values: Array, weights: Array | None = None, total: float | None = None
    ) -> float:
        """Return the quantile."""
        losses, share = self.sign * values, 1 - self.level + _RANK_TOLERANCE
        if weights is None:
            rank = max(len(losses) - 1 - int(share * len(losses)), 0)
            return self.sign * float(np.partition(losses, rank)[rank])
        if not weights.all():
            losses, weights = losses[weights > 0], weights[weights > 0]
        worst_first = (-losses).argsort()
        mass = _accurate_cumsum(weights[worst_first])
        n_beyond = int(mass.searchsorted(share * (total or mass[-1]), side="right"))
        return self.sign * float(losses[worst_first[min(n_beyond, len(losses) - 1)]])


@dataclass(frozen=True)
class ThresholdMeasure(_TailMeasure):
    """A measure whose tail starts at a given value."""

    threshold: float
    tail: Tail = "upper"

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", check_number(self.threshold, "threshold"))
        check_choice(self.tail, "tail", ("upper", "lower"))

    def tail_start(
        self, values: Array, weights: Array | None = None, total: float | None = None
    ) -> float:
        """Return the threshold."""
        return self.threshold

    def _from_tail(self, start: float, beyond: float) -> float:
        return beyond


@dataclass(frozen=True)
class ValueAtRisk(LevelMeasure):
    """The value at risk (VaR), which is the quantile of the values at ``level``.

    For the upper tail, it is the smallest value at which the distribution function reaches
    ``level``. For the lower tail, it is minus the upper-tail figure of ``-values``. The result is
    then a low value, and is not converted to a loss.

    Parameters
    ----------
    level : float, default=0.995
        The confidence level. It should be close to one for both the upper and the lower tail.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ValueAtRisk(0.995)(range(1, 1001))
    995.0
    >>> ValueAtRisk(0.995, tail="lower")(range(1, 1001))
    6.0
    """

    averages_tail = False

    def _from_tail(self, start: float, beyond: float) -> float:
        return start


@dataclass(frozen=True)
class ExpectedShortfall(LevelMeasure):
    """The expected shortfall, which is the mean of the worst share ``1 - level`` of the values.

    If that share is not a whole number of scenarios, the scenario on its border counts in part.

    Parameters
    ----------
    level : float, default=0.995
        The confidence level. It should be close to one for both the upper and the lower tail.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ExpectedShortfall(0.75)([0, 1, 2, 3, 4])
    3.8
    """

    def _from_tail(self, start: float, beyond: float) -> float:
        return start + self.sign * beyond / (1 - self.level)


@dataclass(frozen=True)
class ExceedanceProbability(ThresholdMeasure):
    """The probability that the value lies strictly beyond ``threshold``.

    Parameters
    ----------
    threshold : float
        The value at which the tail starts.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ExceedanceProbability(3)([1, 2, 3, 4])
    0.25
    """

    averages_tail = False
    bounds = (0.0, 1.0)


@dataclass(frozen=True)
class ExpectedExcess(ThresholdMeasure):
    """The mean amount by which the value lies beyond ``threshold``.

    The mean is taken over all scenarios, and those that do not pass the threshold count as zero.

    Parameters
    ----------
    threshold : float
        The value at which the tail starts.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ExpectedExcess(3, tail="lower")([1, 2, 3, 4])
    0.75
    """

    bounds = (0.0, math.inf)


def _accurate_cumsum(weights: Array) -> Array:
    """Return cumulative sums whose rounding error does not grow with length, on any processor."""
    grid = 2.0 ** (math.frexp(weights.sum())[1] - 52)
    coarse = np.rint(weights / grid) * grid  # Sums of these are exact.
    return coarse.cumsum() + (weights - coarse).cumsum()


def in_tail(measure: RiskMeasure, values: Array, weights: Array | None = None) -> Array:
    """Return a mask of the scenarios at or beyond the start of the tail."""
    return measure.sign * (values - measure.tail_start(values, weights)) >= 0


def check_measure(measure: Any, default: RiskMeasure | None = None) -> RiskMeasure:
    """Return ``measure``, or ``default`` if it is None. Raise an error if it is not a measure."""
    measure = default if measure is None else measure
    if not isinstance(measure, RiskMeasure):
        raise ValueError(
            "measure must be a ValueAtRisk, ExpectedShortfall, ExceedanceProbability, "
            f"ExpectedExcess or other RiskMeasure, such as ValueAtRisk(0.995); got {measure!r}."
        )
    check_choice(getattr(measure, "tail", None), "The measure's tail", ("upper", "lower"))
    return measure


def describe(measure: RiskMeasure) -> str:
    """Name a figure in words, such as "99.5% value at risk"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", type(measure).__name__)
    if isinstance(measure, LevelMeasure):
        return f"{100 * measure.level:g}% {words.lower()}"
    if isinstance(measure, ThresholdMeasure):
        side = "above" if measure.tail == "upper" else "below"
        return f"{words.lower()} {side} {measure.threshold:,.6g}"
    return words
