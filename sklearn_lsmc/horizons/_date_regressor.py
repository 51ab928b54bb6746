"""The default regression at one date, and the ramps at which it may bend.

A ramp is a hinge with a rounded corner. It is given by a row of weights on the inputs, which have
a row for each standardised state variable and then a row of ones.
"""

from typing import Self

import numpy as np
from scipy.special import ndtr

from .._formula import Clip, Join, Map, Node, Product, Take, linear
from .._solvers import evidence, network_training
from .._solvers.noise import Weighting, weigh
from .._solvers.spline import SplineBasis, fit_spline
from .._solvers.units import Units
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.rows import shuffled
from .._utils.typing import Array, Data, Seed
from .._validation.data import validate_factors, validate_sample
from .._validation.parameters import check_integer
from ..denoising._steps import least_squares
from ..regressors._base import ProxyRegressor
from ._paths import N_FOLDS

#: The alternative fits are this many times less smoothed, so they show what smoothing has hidden.
_LOOSENING = 30.0
#: Every so many ramps have a copy that is this many times as broad. Noisy paths keep only those.
_BROAD_EVERY, _BROADENING = 3, 8.0
#: Only this many variables, the first ones, have products in pairs.
_MOST_PAIRED = 12
#: A first fit on this many paths shows the noise. Its ridge only keeps it determined.
_PILOT_PATHS, _PILOT_RIDGE = 4_096, 0.1
#: The state variables share about this many ramps, and each has between these numbers of them.
_ALL_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 64, 6, 36
#: Each ramp needs about this many paths. The outermost ones have as many beyond them.
_PATHS_PER_RAMP = 12
#: The network that learns directions has at most this many units, and sees this many paths.
_MOST_UNITS, _TRAINING_PATHS = 24, 3_072
#: It is trained in spells of this many steps, until one removes less than this share of the error.
_STEPS, _NEGLIGIBLE, _MOST_SPELLS = 7, 0.5, 8
#: Normal noise of deviation one rounds a hinge about as much as a ramp of this width does.
_WIDTH_OF_NOISE = 0.8
#: Blocks of this many rows stay in the processor's cache.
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
        X = validate_factors(self, X, reset=False)
        shape = check_integer(n_samples, "n_samples"), N_FOLDS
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
        narrow, variables = _axis_ramps(inputs)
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
    fitted = least_squares(terms[:, :_PILOT_PATHS].copy(), y[:_PILOT_PATHS], _PILOT_RIDGE) @ terms
    return weigh(fitted, y - fitted, counts).weights


def _axis_ramps(inputs: Array) -> tuple[Array, Array]:
    """Return ramps at evenly spaced normal scores of each variable, and the variable of each."""
    n_inputs, n_paths = inputs.shape
    varying = np.flatnonzero(inputs[:-1].any(axis=1))
    n_knots = np.clip(_ALL_KNOTS // max(len(varying), 1), _FEWEST_KNOTS, _MOST_KNOTS)
    n_knots = min(n_knots, n_paths // (_PATHS_PER_RAMP * max(len(varying), 1)))
    # With few ramps, the outer ones move inward. The two ends only set the widths.
    reach = min(1 + 0.3 * n_knots, np.sqrt(2 * np.log(max(n_paths / _PATHS_PER_RAMP, 2))) - 0.3)
    places = (ndtr(np.linspace(-reach, reach, n_knots + 2)) * (n_paths - 1)).astype(int)
    ramps, variables = [np.empty((0, n_inputs))], []
    for j in varying:
        points = np.sort(inputs[j])[places]
        points = points[np.diff(points, prepend=-np.inf) > 1e-6]
        widths = (points[2:] - points[:-2]) / 2
        block = np.zeros((len(widths), n_inputs))
        block[:, j], block[:, -1] = 1 / widths, -points[1:-1] / widths
        ramps.append(block)
        variables += [j] * len(widths)
    return np.vstack(ramps), np.array(variables, int)


def coarse_ramps(inputs: Array) -> Array:
    """Return half as many ramps along the variables, which is enough for a control variate."""
    return _axis_ramps(inputs)[0][::2] / 2


class DirectionLearner:
    """A small network that follows the value from date to date, and shows where it bends.

    It is fitted to the next date's value, which has no noise, and continues from its last fit.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._training: network_training.Training | None = None

    def ramps(self, inputs: Array, values: Array) -> Array:
        """Return the ramps of a fit to these values. One variable has no need of any."""
        n_varying, n_paths = int(inputs[:-1].any(axis=1).sum()), min(len(values), _TRAINING_PATHS)
        n_units = min(8 + 2 * n_varying, _MOST_UNITS, n_paths // (4 * len(inputs)))
        if n_varying < 2 or not n_units or not np.ptp(values):
            return np.empty((0, len(inputs)))
        rows = self._rng.choice(len(values), n_paths, replace=False)
        inputs, y = inputs[:, rows], (values[rows] - values.mean()) / values.std()
        state = self._training or network_training.random_start(inputs, n_units, 0, self._rng)
        error = np.mean((y - state.network.values(inputs)) ** 2)
        # A network that starts from nothing has plateaus to cross, so it gets every spell.
        enough = 0.0 if self._training is None else _NEGLIGIBLE
        for _ in range(_MOST_SPELLS):
            data = inputs, y, Weighting(np.ones(n_paths))
            state = network_training.train(
                state, *data, _STEPS, self._rng, keep_decay=True, rough=True
            )
            before, error = error, np.mean((y - state.network.values(inputs)) ** 2)
            if error > (1 - enough) * before or error < 1e-5:
                break
        self._training = state
        return state.network.split()[0]


def ramps_one_date_earlier(ramps: Array, inputs: Array, earlier: Array) -> Array:
    """Return ramps that bend where the expectations of these do, given the ``earlier`` inputs.

    Each is widened by the noise of the step, and gets a neighbour on either side.
    """
    if not len(ramps):
        return ramps
    drift = np.linalg.lstsq(earlier @ earlier.T, earlier @ inputs.T, rcond=1e-10)[0].T
    noise = inputs - drift @ earlier
    variances = np.vecdot(ramps @ (noise @ noise.T), ramps) / inputs.shape[1]
    centred = ramps @ drift / np.sqrt(1 + _WIDTH_OF_NOISE**2 * variances)[:, None]
    shift = np.eye(len(inputs))[-1]
    return np.vstack([centred, centred - shift, centred + shift])
