"""A single number with joint draws, such as a portfolio's value in its base scenario."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from .expressions import Expression, joint_draws


@dataclass(frozen=True, eq=False)
class Drawn:
    """A best estimate, and draws of the true number. Sums and differences pair their draws."""

    value: float
    draws: Array

    @classmethod
    def of(cls, expression: Expression) -> list["Drawn"]:
        """Return the value in each of a few scenarios."""
        (draws,) = joint_draws([expression], np.arange(len(expression.value)))
        return [cls(*pair) for pair in zip(expression.value.tolist(), draws.T, strict=True)]

    @classmethod
    def exact(cls, value: float) -> "Drawn":
        """Return a number without an error."""
        return cls(value, np.full(1, value))

    @property
    def spread(self) -> float:
        """The standard deviation of the draws."""
        return float((self.draws - self.value).std(ddof=len(self.draws) > 1))

    @property
    def error(self) -> float:
        """The root mean square distance of the draws from the best estimate."""
        return float(np.sqrt(np.mean((self.draws - self.value) ** 2)))

    def __sub__(self, other: "Drawn") -> "Drawn":
        return Drawn(self.value - other.value, self.draws - other.draws)

    def __mul__(self, factor: float) -> "Drawn":
        return Drawn(factor * self.value, factor * self.draws)
