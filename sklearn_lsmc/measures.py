"""Risk measures: small immutable objects that name a figure and compute it.

``tail="upper"`` says that large values are bad (losses, liabilities), and ``tail="lower"``
that small ones are (assets, own funds). Figures are in the units of the values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._typing import Array, Data, Tail
from ._validation.data import check_values, check_weights, warn_if_misaligned
from ._validation.parameters import check_choice, check_number, check_probability
from ._warnings import warn

__all__ = [
    "ExceedanceProbability",
    "ExpectedExcess",
    "ExpectedShortfall",
    "RiskMeasure",
    "ValueAtRisk",
]

#: Share of the total mass by which a sum may miss its level through rounding alone.
_RANK_TOLERANCE = 1e-13


class RiskMeasure(ABC):
    """The common type of the four measures, for annotations and ``isinstance``.

    It is not meant for subclassing: the estimators of risk rely on its private methods.

    Examples
    --------
    >>> isinstance(ValueAtRisk(), RiskMeasure)
    True
    """

    tail: Tail
    #: Whether the figure depends on the whole tail, or only on where the tail starts.
    _averages_tail: ClassVar[bool]
    #: The figures that are possible.
    _range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __call__(self, values: Data, sample_weight: Data = None) -> float:
        """Compute the figure.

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
        self._warn_if_thin(len(values) if weights is None else weights.sum())
        return self._figure(values, weights)

    @property
    def _sign(self) -> float:
        """The factor that turns values into losses, which are bad when large."""
        return 1.0 if self.tail == "upper" else -1.0

    def _warn_if_thin(self, n_scenarios: float) -> None:  # noqa: B027
        """Warn if so few scenarios cannot reach the tail."""

    def _figure(self, values: Array, weights: Array | None = None, total: float = 0.0) -> float:
        """Compute the figure from checked arrays.

        ``total`` is the mass of the whole law, by default that of the sample. Importance
        sampling knows it exactly, and so sums weights from the tail without normalising them.
        """
        losses = self._sign * values
        total = total or (len(values) if weights is None else float(weights.sum()))
        cut = self._cut(losses, weights, total)
        excess = np.maximum(losses - cut, 0.0) if self._averages_tail else losses > cut
        beyond = excess.sum() if weights is None else excess @ weights
        return self._from_tail(cut, float(beyond) / total) + 0.0  # Never a negative zero.

    @abstractmethod
    def _cut(self, losses: Array, weights: Array | None = None, total: float = 0.0) -> float:
        """Return the loss at which the tail starts."""

    @abstractmethod
    def _from_tail(self, cut: float, beyond: float) -> float:
        """Return the figure, given the cut and the mean excess over it (or its probability)."""


@dataclass(frozen=True)
class _LevelMeasure(RiskMeasure):
    level: float = 0.995
    tail: Tail = "upper"

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", check_probability(self.level, "level"))
        check_choice(self.tail, "tail", ("upper", "lower"))

    def _warn_if_thin(self, n_scenarios: float) -> None:
        share = 1 - self.level + _RANK_TOLERANCE
        if share * n_scenarios < 1:
            warn(
                f"At level {self.level:g} the tail of {n_scenarios:,.0f} scenarios holds under one "
                f"scenario, so the figure is just the worst one. Use at least "
                f"{math.ceil(1 / share):,} scenarios, and preferably a hundred times that."
            )

    def _cut(self, losses: Array, weights: Array | None = None, total: float = 0.0) -> float:
        share = 1 - self.level + _RANK_TOLERANCE
        if weights is None:
            rank = max(len(losses) - 1 - int(share * len(losses)), 0)
            return float(np.partition(losses, rank)[rank])
        losses, weights = losses[weights > 0], weights[weights > 0]
        worst_first = np.argsort(-losses)
        mass = np.cumsum(weights[worst_first], dtype=np.longdouble)
        n_beyond = int(np.searchsorted(mass, share * (total or mass[-1]), side="right"))
        return float(losses[worst_first[min(n_beyond, len(losses) - 1)]])


@dataclass(frozen=True)
class _ThresholdMeasure(RiskMeasure):
    threshold: float
    tail: Tail = "upper"

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", check_number(self.threshold, "threshold"))
        check_choice(self.tail, "tail", ("upper", "lower"))

    def _cut(self, losses: Array, weights: Array | None = None, total: float = 0.0) -> float:
        return self._sign * self.threshold

    def _from_tail(self, cut: float, beyond: float) -> float:
        return beyond


@dataclass(frozen=True)
class ValueAtRisk(_LevelMeasure):
    """The smallest value whose distribution function reaches ``level``.

    For the lower tail it is minus the upper figure of ``-values``: a low value, not a loss.

    Parameters
    ----------
    level : float, default=0.995
        The confidence level. It is close to one for both tails.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ValueAtRisk(0.995)(range(1, 1001))
    995.0
    >>> ValueAtRisk(0.995, tail="lower")(range(1, 1001))
    6.0
    """

    _averages_tail = False

    def _from_tail(self, cut: float, beyond: float) -> float:
        return self._sign * cut


@dataclass(frozen=True)
class ExpectedShortfall(_LevelMeasure):
    """The mean of the worst ``1 - level`` of the values, a fractional scenario included.

    Parameters
    ----------
    level : float, default=0.995
        The confidence level. It is close to one for both tails.
    tail : {"upper", "lower"}, default="upper"
        Whether large or small values are bad.

    Examples
    --------
    >>> ExpectedShortfall(0.75)([0, 1, 2, 3, 4])
    3.8
    """

    _averages_tail = True

    def _from_tail(self, cut: float, beyond: float) -> float:
        return self._sign * (cut + beyond / (1 - self.level))


@dataclass(frozen=True)
class ExceedanceProbability(_ThresholdMeasure):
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

    _averages_tail = False
    _range = (0.0, 1.0)


@dataclass(frozen=True)
class ExpectedExcess(_ThresholdMeasure):
    """The mean, over all scenarios, of the distance beyond ``threshold``.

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

    _averages_tail = True
    _range = (0.0, math.inf)


def _check_measure(measure: Any, default: RiskMeasure | None = None) -> RiskMeasure:
    """Return ``measure``, or ``default`` for None; refuse anything that is not a measure."""
    measure = default if measure is None else measure
    if not isinstance(measure, RiskMeasure):
        raise ValueError(
            "measure must be a ValueAtRisk, ExpectedShortfall, ExceedanceProbability or "
            f"ExpectedExcess object, such as ValueAtRisk(0.995); got {measure!r}."
        )
    return measure
