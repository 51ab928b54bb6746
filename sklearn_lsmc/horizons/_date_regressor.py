"""The default regression at one date."""

from typing import Self

import numpy as np

from .._formula import Clip, Join, Map, Node, Product, Take, linear
from .._solvers import evidence
from .._solvers.noise import weigh
from .._solvers.spline import SplineBasis, fit_spline
from .._solvers.units import Units
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.rows import shuffled
from .._utils.typing import Array, Data, Seed
from .._validation.data import validate_factors, validate_sample
from .._validation.parameters import check_integer
from ..regressors._base import ProxyRegressor
from ._paths import N_FOLDS
from ._ramps import axis_ramps

#: The alternative fits are this many times less smoothed, so they show what smoothing has hidden.
_LOOSENING = 30.0
#: Every so many ramps have a copy that is this many times as broad. Noisy paths keep only those.
_BROAD_EVERY, _BROADENING = 3, 8.0
#: Only this many variables, the first ones, have products in pairs.
_MOST_PAIRED = 12
#: A first fit on this many paths shows the noise. Its ridge only keeps it determined.
_PILOT_PATHS, _PILOT_RIDGE = 4_096, 0.1
_BLOCK = 1_024


class DateRegressor(ProxyRegressor):
    """A smooth spline in each variable, products of pairs, and ramps in other directions.

    Paths count by the inverse of their noise, and the evidence rule sets the smoothing. Beyond its
    data the fit is close to linear.

    Parameters
    ----------
    ramps : ndarray of shape (n_ramps, n_features + 1), default=None
        Further ramps, as weights on the standardised variables and on a constant.
    """

    _saved = ("_center", "_scale", "_pairs", "_all_ramps", "_coef", "_alternatives")

    def __init__(self, ramps: Array | None = None) -> None:
        self.ramps = ramps

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the values, and the alternatives that describe the error."""
        self.fit_in_folds(X, y, None, sample_weight)
        return self

    def fit_in_folds(
        self,
        X: Data,
        y: Data,
        folds: Array | None,
        sample_weight: Data = None,
        *,
        hold_out: bool = False,
    ) -> Array:
        """Fit, and return the rows' values. With ``hold_out``, each is fitted without its fold."""
        X, y, counts = validate_sample(self, X, y, sample_weight)
        folds = shuffled(len(y)) % N_FOLDS if folds is None else folds
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        units = Units.of(X)
        self._center, self._scale, inputs = units.center, units.scale, units.inputs(X)
        groups = self._choose_terms(inputs, is_flat=not np.ptp(y))
        terms = np.empty((len(groups), len(y)))
        for rows in row_blocks(len(y), _BLOCK):
            terms[:, rows] = self._terms(inputs[:, rows])
        center, scale = (y.mean(), y.std()) if np.ptp(y) else (y[0], 0.0)
        y = (y - center) / (scale or 1.0)

        counts = np.ones(len(y)) if counts is None else counts
        roots = np.sqrt(_weights(terms, y, counts) if inputs[:-1].any() else counts)
        terms *= roots
        y = y * roots
        gram, moments = terms @ terms.T, terms @ y
        coef, ridges = fit_spline(groups, gram, moments, float(y @ y), len(y), smooth=True)
        precision = evidence.noise_precision(float(np.sum((y - coef @ terms) ** 2)), len(y), 0.0)
        root = evidence.posterior_root(gram, precision, ridges / _LOOSENING)
        covariance = precision * root.T @ root
        looser = covariance @ moments
        # What each fold's noise did to the fit, scaled up to the effect of all the noise.
        pulls = terms @ (np.eye(N_FOLDS)[folds] * (y - looser @ terms)[:, None])
        alternatives = looser + N_FOLDS / np.sqrt(N_FOLDS - 1) * pulls.T @ covariance
        constant = center * np.eye(len(coef))[X.shape[1]]
        self._coef, self._alternatives = constant + scale * coef, constant + scale * alternatives

        values = coef @ terms
        for fold in range(N_FOLDS if hold_out and scale else 0):
            own = terms[:, folds == fold]
            root = evidence.posterior_root(gram - own @ own.T, precision, ridges)
            others = root.T @ (root @ (moments - own @ y[folds == fold])) * precision
            values[folds == fold] = others @ own
        return center + scale * values / np.where(roots > 0, roots, 1.0)

    def evaluate(self, X: Array) -> Array:
        """Return the value in each row of an array that is already checked."""
        return self._combine(self._coef[None], X)[0]

    def with_alternatives(self, X: Array) -> Array:
        """Return the fit as the first row, and then alternatives that scatter as its error does."""
        return self._combine(np.vstack([self._coef, self._alternatives]), X)

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Return draws of the true values, with a column for each. They mix the alternatives."""
        X, shape = (
            validate_factors(self, X, reset=False),
            (check_integer(n_samples, "n_samples"), N_FOLDS),
        )
        mixtures = stream(root_seed(random_state)).normal(size=shape) / np.sqrt(N_FOLDS)
        return self._combine(self._coef + mixtures @ (self._alternatives - self._coef), X).T

    def to_formula(self, inputs: Node) -> Node:
        """Return the terms times the coefficients."""
        factors = linear(inputs, np.diag(1 / self._scale), origin=self._center)
        basis, n = self._quadratic(), inputs.size
        held = Clip(factors, basis.low, basis.high)
        products = [
            Product(Take(first, self._pairs[0]), Take(second, self._pairs[1]))
            for first, second in ((held, factors), (factors, held), (held, held))
        ]
        ramps = Map(linear(factors, self._all_ramps[:, :-1], self._all_ramps[:, -1]), "ramp")
        slopes, constant, of_pairs, of_ramps = np.split(
            self._coef, [n, n + 1, n + 1 + self._pairs.shape[1]]
        )
        coef = np.concatenate([slopes, of_pairs, of_pairs, -of_pairs, of_ramps])
        return linear(Join((factors, *products, ramps)), coef, constant[0])

    def count_coefficients(self) -> int:
        """Return the number of terms."""
        return len(self._coef)

    def _choose_terms(self, inputs: Array, is_flat: bool) -> Array:
        """Set the pairs and the ramps, and return each term's group."""
        inputs = inputs * 0 if is_flat else inputs
        varying = np.flatnonzero(inputs[:-1].any(axis=1))
        paired = varying[: _MOST_PAIRED if len(varying) > 1 else 0]
        self._pairs = paired[np.array(np.triu_indices(len(paired)))]
        narrow, variables = axis_ramps(inputs)
        self._all_ramps = np.vstack([narrow, narrow[::_BROAD_EVERY] / _BROADENING])
        variables = np.append(variables, len(inputs) + variables[::_BROAD_EVERY])
        if self.ramps is not None and len(varying):
            self._all_ramps = np.vstack([self._all_ramps, self.ramps])
            variables = np.append(variables, np.full(len(self.ramps), len(inputs) - 1))
        basis = self._quadratic()
        return SplineBasis(basis.pairs, variables, basis.knots, basis.low, basis.high).groups()

    def _quadratic(self) -> SplineBasis:
        low, high = (np.array([self.data_min_, self.data_max_]) - self._center) / self._scale
        return SplineBasis(self._pairs, np.empty(0, int), np.empty(0), low, high)

    def _terms(self, inputs: Array) -> Array:
        sums = self._all_ramps @ inputs
        ramps = sums * sums
        ramps += 1
        np.sqrt(ramps, out=ramps)
        ramps += sums
        ramps *= 0.5
        # Beyond the fitted range, each product continues along its tangent plane at the edge.
        basis, (first, second) = self._quadratic(), self._pairs
        held = inputs[:-1].clip(basis.low[:, None], basis.high[:, None])
        beyond = inputs[:-1] - held
        products = held[first] * inputs[second] + beyond[first] * held[second]
        return np.vstack([inputs, products, ramps])

    def _combine(self, coefs: Array, X: Array) -> Array:
        inputs = Units(self._center, self._scale).inputs(X)
        values = np.empty((len(coefs), len(X)))
        for rows in row_blocks(len(X), _BLOCK):
            values[:, rows] = coefs @ self._terms(inputs[:, rows])
        return values


def _weights(terms: Array, y: Array, counts: Array) -> Array:
    """Return each path's precision, as a function of a first fit. Their mean is one."""
    some = terms[:, :_PILOT_PATHS].copy()
    root = evidence.posterior_root(some @ some.T, 1.0, np.full(len(terms), _PILOT_RIDGE))
    fitted = root.T @ (root @ (some @ y[:_PILOT_PATHS])) @ terms
    return weigh(fitted, y - fitted, counts).weights
