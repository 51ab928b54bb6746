"""Standard units, in which each variable has a mean of zero and a variance of one."""

from dataclasses import dataclass

import numpy as np

from .._utils.limits import LAST_DIGITS
from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Units:
    """The mean and the scale of each column. A constant has an infinite scale, and becomes zero."""

    center: Array
    scale: Array

    @classmethod
    def of(cls, X: Array) -> "Units":
        """Measure the columns of ``X``."""
        varies = np.ptp(X, axis=0) > LAST_DIGITS * np.abs(X).max(axis=0)
        return cls(X.mean(axis=0), np.where(varies, X.std(axis=0), np.inf))

    def standard(self, X: Array) -> Array:
        """Return ``X`` in these units."""
        return (X - self.center) / self.scale

    def inputs(self, X: Array) -> Array:
        """Return a row for each standardised variable, and then a row of ones."""
        inputs = np.ones((X.shape[1] + 1, len(X)))
        inputs[:-1] = (X.T - self.center[:, None]) / self.scale[:, None]
        return inputs
