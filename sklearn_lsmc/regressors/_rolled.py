"""Last quarter's proxy, plus a fit to what has changed since."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._formula import Join, Node, formula_of, linear
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data, Seed
from .._validation.data import as_fitted, validate_factors, validate_sample
from .._validation.learners import fit_clone, posterior_draws, quiet_values
from .._validation.parameters import check_integer
from ._base import ProxyRegressor, count_parameters


class RolledProxy(ProxyRegressor):
    """The fitted proxy ``previous`` times ``slope``, plus the regressor ``difference``.

    The difference may have been fitted to repeated runs minus their old values. It then cannot
    correct the error of the previous proxy, and ``inherits_error`` adds that error to the draws.
    """

    _saved = ("difference_",)

    def __init__(self, previous: Any, slope: float, difference: Any, inherits_error: bool) -> None:
        self.previous = previous
        self.slope = slope
        self.difference = difference
        self.inherits_error = inherits_error

    def __sklearn_clone__(self) -> Self:
        """Clone the difference, and keep the previous proxy fitted.

        Fitting the clone to new values corrects the previous proxy's error, so the clone does not
        inherit it.
        """
        return type(self)(self.previous, self.slope, clone(self.difference), False)

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the difference to the values minus ``slope`` times the previous proxy."""
        X, y, weights = validate_sample(self, X, y, sample_weight)
        table = as_fitted(self, X)
        residuals = y - self.slope * quiet_values(self.previous, table)
        self.difference_, _ = fit_clone(self.difference, "difference", table, residuals, weights)
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return self

    def with_difference(self, fitted: Any, X: Data) -> Self:
        """Set an already fitted difference, or None. ``X`` spans the range where the sum holds."""
        X, _, _ = validate_sample(self, X, np.zeros(len(X)), None)
        self.difference_, self.data_min_, self.data_max_ = fitted, X.min(axis=0), X.max(axis=0)
        return self

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw value functions, and return their values with one column per function.

        A given seed produces the same draws of ``previous`` in every proxy that is built on it. Its
        error then cancels in the change between two quarters, as it does in reality.
        """
        table = as_fitted(self, validate_factors(self, X, reset=False))
        n_samples, seed = check_integer(n_samples, "n_samples"), root_seed(random_state)
        draws = np.zeros((n_samples, len(table)))
        if self.inherits_error:
            draws += posterior_draws(self.previous, table, n_samples, stream(seed))
        else:
            draws += quiet_values(self.previous, table)
        draws *= self.slope
        if self.difference_ is not None:
            draws += posterior_draws(self.difference_, table, n_samples, stream(seed, 1))
        return draws.T

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        table = as_fitted(self, X)
        values = [weight * quiet_values(part, table) for weight, part in self._parts()]
        return np.sum(values, axis=0)

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the two formulas."""
        weights, proxies = zip(*self._parts(), strict=True)
        parts = tuple(formula_of(proxy, inputs) for proxy in proxies)
        return linear(Join(parts), np.repeat(weights, [part.size for part in parts]))

    def count_coefficients(self) -> int:
        """Return how many coefficients the two parts have."""
        return sum(count_parameters(part) for _, part in self._parts())

    def _parts(self) -> list[tuple[float, Any]]:
        parts = (self.slope, self.previous), (1.0, self.difference_)
        return [(weight, part) for weight, part in parts if part is not None]
