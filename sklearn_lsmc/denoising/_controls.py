"""Predicting noise from controls, with coefficients that vary smoothly over the scenarios."""

import numpy as np

from .._solvers import evidence
from .._solvers.units import Units
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ._sample import BLOCK_ROWS, PathSample

#: The regression has at most this many terms, which limits its cost. If there would be more, the
#: coefficients do not vary with the later factors.
_MOST_TERMS = 1_200
#: The ridge penalties converge within this many updates by the evidence rule.
_ROUNDS = 8
#: The initial ridge penalty of the terms that vary with the scenario. It is high compared with the
#: penalty of 1 on the constant terms, so that the fit starts from nearly constant coefficients.
_VARYING_RIDGE = 100.0


class ControlFit:
    """A regression on each control times a constant, and times functions of the scenario.

    There is one bounded function of the level (the fitted mean value), and one of each factor.

    The terms are linear in the controls, so they apply to a run's means as well as to one path.
    """

    def __init__(self, sample: PathSample, level: Array, residuals: Array) -> None:
        """Regress the residuals on the terms. Each function of the scenario has its own ridge."""
        n_varying = max(_MOST_TERMS // sample.controls.shape[1] - 1, 0)
        self.units = Units.of(np.column_stack([level, sample.X])[:, :n_varying])
        sizes = np.sqrt(np.average(sample.controls**2, axis=0, weights=sample.weights))
        self.sizes = np.where(sizes > 0, sizes, np.inf)
        functions, controls = self._functions(sample, level), sample.controls / self.sizes
        roots = np.sqrt(sample.weights / sample.weights.mean())
        unit = float(np.sqrt(np.mean((roots * residuals) ** 2))) or 1.0
        y, gram, moments = roots * residuals / unit, np.zeros(()), np.zeros(())
        for rows in row_blocks(len(y), BLOCK_ROWS):
            design = np.einsum("i,ij,ik->ijk", roots[rows], functions[rows], controls[rows])
            design = design.reshape(len(design), -1)
            gram, moments = gram + design.T @ design, moments + y[rows] @ design
        groups = np.arange(functions.shape[1]).repeat(controls.shape[1])
        ridges, precision = np.where(groups == 0, 1.0, _VARYING_RIDGE), 1.0
        for _ in range(_ROUNDS):
            coef, _, determined, precision = evidence.fit_ridge(
                gram, moments, float(y @ y), len(y), precision, ridges
            )
            ridges = evidence.shared_ridges(determined, coef, groups, 1.0)
        self.coef = unit * coef.reshape(functions.shape[1], -1)

    def noise(self, sample: PathSample, level: Array) -> Array:
        """Return the part of each row's noise that its controls explain."""
        return np.vecdot(self._functions(sample, level) @ self.coef, sample.controls / self.sizes)

    def _functions(self, sample: PathSample, level: Array) -> Array:
        """Return the functions of the scenario that multiply the controls."""
        drivers = np.column_stack([level, sample.X])[:, : len(self.units.center)]
        return np.column_stack([np.ones(len(level)), 2 * np.tanh(self.units.standard(drivers) / 2)])
