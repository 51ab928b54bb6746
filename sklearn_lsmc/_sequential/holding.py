"""A firm's base value, capital and solvency ratio in any markets, with their joint errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._uncertainty.drawn import Drawn
from .._uncertainty.expressions import Expression
from .._uncertainty.figures import Figure, figure_of
from .._uncertainty.quantity import Quantity
from .._uncertainty.sampling import scenario_error
from .._utils.parallel import single_thread
from .._utils.typing import Array
from ..measures import RiskMeasure
from .base_value import BaseValue
from .earlier import Markets
from .portfolio import Portfolio

#: New scenarios count as the old ones after a move or a recalibration if every factor keeps this
#: correlation with its old values, row by row. Two independent samples have next to none.
_SAME_SAMPLE = 0.9

#: The columns of a table of positions.
COLUMNS = [name + end for name in ("base_value", "capital", "ratio") for end in ("", "_std_error")]


class Position(NamedTuple):
    """Today's value and the capital."""

    base_value: Quantity
    capital: Quantity

    @classmethod
    def of(cls, base: BaseValue, figure: Quantity, sign: float) -> "Position":
        """Return the position of a base value and a figure whose errors are independent."""
        start = Quantity.stated(base.value, base.std_error)
        today = start if base.constant is None else Quantity(base.value + base.constant)
        return cls(today, (figure - start) * sign)

    @property
    def ratio(self) -> Quantity:
        """The base value divided by the capital, or NaN if nothing is at risk."""
        if self.capital.value > 0:
            return self.base_value / self.capital
        return Quantity.stated(math.nan, math.nan)

    def row(self, before: "Position | None" = None) -> list[float]:
        """Return the ``COLUMNS``, or their changes from another position."""
        figures = [*self, self.ratio]
        if before is not None:
            figures = [a - b for a, b in zip(figures, [*before, before.ratio], strict=True)]
        return [number for each in figures for number in (each.value, each.std_error)]

    def at(self, base_value: float, capital: float) -> "Position":
        """Return other values with the same errors."""
        return Position(
            Quantity(base_value, self.base_value.moves), Quantity(capital, self.capital.moves)
        )


@dataclass(frozen=True, eq=False)
class Holding:
    """A portfolio, and its base value in its own ``markets``. ``fit`` names its draws."""

    portfolio: Portfolio
    fit: Hashable
    widening: float
    markets: Markets
    base: BaseValue

    @single_thread()
    def position(
        self, measure: RiskMeasure, markets: Markets, figure: Quantity | None = None
    ) -> Position:
        """Return the position in other markets. Pass the ``figure`` there if it is known."""
        if figure is None:
            figure = self.figure(measure, markets, self.portfolio.values_in(markets.scenarios))
        before, after = self.portfolio.values_at(self.markets.base, markets.base)
        move, base = self.drawn(after - before), self.base
        start = Quantity.stated(base.value, base.std_error, ("base", self.fit))
        if base.origin == "proxy":
            start = Quantity(base.value, self.drawn(before).moves)
        today = start if base.constant is None else Quantity(base.value + base.constant)
        return Position(today + move, (figure - start - move) * measure.sign)

    def figure(
        self,
        measure: RiskMeasure,
        markets: Markets,
        values: Expression,
        figure: Figure | None = None,
    ) -> Quantity:
        """Return a figure with the errors of the proxy and of the scenarios."""
        figure = figure or figure_of(values, measure, markets.weights)
        data = measure, values.value, markets.weights
        error = scenario_error(*data, order=values.order, scenarios=markets.scenarios)
        of_scenarios = Quantity.of_sampling(*data, error, markets.sample)
        return Quantity.of_figure(figure, self.fit, self.widening) + of_scenarios

    def drawn(self, drawn: Drawn) -> Quantity:
        """Return a number that was drawn from this portfolio."""
        return Quantity.of_draws(drawn, self.fit, self.widening)


def is_same_sample(old: Array, new: Array) -> bool:
    """Return whether each new scenario is the old one in its row, or was made from it."""
    if old.shape != new.shape:
        return False
    columns = [(a, b) for a, b in zip(old.T, new.T, strict=True) if np.ptp(a) and np.ptp(b)]
    if any(np.corrcoef(a, b)[0, 1] < _SAME_SAMPLE for a, b in columns):
        return False
    # Independent samples of one factor also agree row by row, once both are sorted.
    is_sorted = any(abs(np.diff(a).sum()) >= np.abs(np.diff(a)).sum() for a, _ in columns)
    return not is_sorted or np.allclose(old, new, 1e-9, 0)
