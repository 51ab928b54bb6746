"""Numbers that keep each source of their error apart, so that any two can be combined."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from .._utils.typing import Array
from ..measures import RiskMeasure
from .drawn import Drawn
from .figures import Figure


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number, and how far each independent source of error moves it.

    The squares of the moves add up to the variance. Quantities that name the same source share its
    errors, which therefore cancel in a difference as far as they should.
    """

    value: float
    moves: dict[Hashable, Array] = field(default_factory=dict)

    @classmethod
    def stated(cls, value: float, std_error: float, source: Hashable = None) -> "Quantity":
        """Return a number with one error, which is its own unless ``source`` names it."""
        return cls(value, {source or object(): np.array([std_error])})

    @classmethod
    def of_draws(cls, drawn: Drawn, fit: Hashable, widening: float) -> "Quantity":
        """Return a number whose draws are paired with all others from the same fit."""
        scale = widening / math.sqrt(max(len(drawn.draws) - 1, 1))
        return cls(drawn.value, {("draws", fit): scale * (drawn.draws - drawn.draws.mean())})

    @classmethod
    def of_figure(cls, figure: Figure, fit: Hashable, widening: float) -> "Quantity":
        """Return a figure with the proxy's error."""
        gap = cls.stated(0.0, widening * figure.half_gap, ("gap", fit))
        return cls.of_draws(figure.drawn, fit, widening) + gap

    @classmethod
    def of_sampling(
        cls, measure: RiskMeasure, values: Array, weights: Array | None, error: float, sample: str
    ) -> "Quantity":
        """Return zero, with a figure's sampling error spread over the scenarios that cause it.

        A scenario acts through its excess in the tail or, for a quantile, by lying there at all.
        """
        effects = np.maximum(measure.sign * (values - measure.tail_start(values, weights)), 0.0)
        effects = effects if measure.averages_tail else np.sign(effects)
        effects -= np.average(effects, weights=weights)
        effects *= 1.0 if weights is None else weights
        if not (size := np.linalg.norm(effects)):
            return cls.stated(0.0, error)
        return cls(0.0, {("scenarios", sample): effects * (error / size)})

    @property
    def std_error(self) -> float:
        """The standard error from all the sources."""
        return math.sqrt(sum(moves @ moves for moves in self.moves.values()))

    def __add__(self, other: "Quantity") -> "Quantity":
        sources = self.moves | other.moves
        moves = {k: np.add(self.moves.get(k, 0.0), other.moves.get(k, 0.0)) for k in sources}
        return Quantity(self.value + other.value, moves)

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Quantity":
        return Quantity(factor * self.value, {k: factor * each for k, each in self.moves.items()})

    def __truediv__(self, other: "Quantity") -> "Quantity":
        ratio = self.value / other.value
        return Quantity(ratio, ((self - other * ratio) * (1 / other.value)).moves)
