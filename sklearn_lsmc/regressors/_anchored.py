"""A proxy that reproduces one accurately valued scenario."""

from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from .._formula import Node, formula_of, linear
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data, Seed
from .._utils.warnings import DataWarning, warn
from .._validation.base import check_base
from .._validation.data import as_fitted, factor_names, validate_factors
from .._validation.learners import (
    check_learner,
    fit_clone,
    has_draws,
    posterior_draws,
    quiet_values,
)
from .._validation.parameters import check_integer, check_number
from ._base import ProxyRegressor, count_parameters

#: A shift of more than this many standard deviations of ``y`` is too large to be a fitting error,
#: and suggests a mistake in the scenario or its value.
_SUSPECT_SHIFT = 3.0


class AnchoredRegressor(ProxyRegressor):
    """A proxy that reproduces a known value exactly, such as that of the base balance sheet.

    It fits another regressor, and shifts all of its predictions by a constant so that the base
    scenario gets the given value.

    Parameters
    ----------
    estimator : regressor
        The regressor to fit and shift. It is cloned before fitting.
    scenario : array-like of shape (n_features,), mapping or float
        The base scenario. A single number is used for every factor.
    value : float
        The accurately known value of the base scenario.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone of ``estimator``.
    scenario_ : ndarray of shape (n_features,)
        The base scenario, in the order of the factors.
    shift_ : float
        The constant that is added to the predictions of ``estimator_``. It is ``value`` minus that
        regressor's prediction for the base scenario.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> proxy = AnchoredRegressor(LSMCRegressor(1), [0.0], 1.0).fit([[-1], [1]], [0.2, 2.2])
    >>> proxy.predict([[0], [1]]).round(8), round(proxy.shift_, 8)
    (array([1., 2.]), -0.2)
    """

    _saved = ("estimator_", "scenario_", "shift_")

    def __init__(self, estimator: Any, scenario: Data, value: float) -> None:
        self.estimator = estimator
        self.scenario = scenario
        self.value = value

    def _check_parameters(self) -> None:
        check_learner("None" if self.estimator is None else self.estimator, "estimator", "predict")
        check_number(self.value, "value")

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        self.scenario_ = check_base(self.scenario, factor_names(self), "scenario")
        self.estimator_, _ = fit_clone(self.estimator, "estimator", as_fitted(self, X), y, weights)
        self.shift_ = self.value - float(self._unshifted(self.scenario_[None])[0])
        if abs(self.shift_) > _SUSPECT_SHIFT * y.std() > 0:
            warn(
                f"The anchor moves the proxy by {self.shift_:.4g}, which is far more than the "
                f"standard deviation of y, {y.std():.4g}. Check the scenario, and the sign and "
                "units of its value.",
                DataWarning,
            )

    @available_if(lambda self: has_draws(getattr(self, "estimator_", self.estimator)))
    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw value functions from the regressor's posterior, and evaluate them on ``X``.

        Each function is shifted so that it gives ``value`` in the base scenario.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The risk factors in their original units, with one row per scenario.
        n_samples : int, default=1
            The number of functions to draw.
        random_state : int, RandomState or Generator, default=None
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            The values, with one column per function.
        """
        points = as_fitted(
            self, np.vstack([self.scenario_, validate_factors(self, X, reset=False)])
        )
        n_samples, rng = check_integer(n_samples, "n_samples"), stream(root_seed(random_state))
        draws = posterior_draws(self.estimator_, points, n_samples, rng).T
        return draws[1:] - draws[0] + self.value

    def _evaluate(self, X: Array) -> Array:
        return self._unshifted(X) + self.shift_

    def _formula(self, inputs: Node) -> Node:
        """Return the regressor's formula plus the shift."""
        return linear(formula_of(self.estimator_, inputs), np.ones(1), self.shift_)

    def count_coefficients(self) -> int:
        """Return how many coefficients the regressor has."""
        return count_parameters(self.estimator_)

    def _unshifted(self, X: Array) -> Array:
        return quiet_values(self.estimator_, as_fitted(self, X), "estimator")
