"""The capital that each path needs at each date, for the step to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.special import ndtri
from scipy.stats import qmc

from .._solvers.units import Units
from .._utils.parallel import root_seed, row_blocks, run_tasks, stream
from .._utils.rows import root_mean_square, shuffled
from .._utils.typing import Array, Data, Seed
from .._validation.learners import best_of
from .._validation.parameters import check_flag, check_integer
from .._validation.paths import check_result
from ..measures import LevelMeasure, RiskMeasure, ThresholdMeasure, check_measure
from ._paths import check_dates, check_discount
from ._regressor import PathRegressor
from ._walk import Walk, check_new_states

#: Each path's next state is sampled at this many points, which find a 99.5% point to about 0.5%.
_N_POINTS, _ERROR_OF_POINTS = 1_024, 0.005
#: A stress moves the shocks this far. It finds the direction of the loss, and shifts half of the
#: points that way if the measure has no level.
_STRESS = 2.0
#: A date is extrapolated if the capital of this share of the paths rests on states outside.
_OUTSIDE_SHARE = 0.05
#: The points of this many paths are valued at a time, which limits the memory.
_BLOCK = 64
#: The first batch has this many anchors, and each further batch doubles their number...
_FIRST_ANCHORS = 80
#: ...up to this many, beyond which solving for the interpolant is no quicker than the function.
_MOST_ANCHORS = 2_560
#: The anchors are enough once they predict the next batch with this relative error. That batch is
#: then added, which about halves the error.
_TOLERANCE = 0.012
#: States that are closer than this, in units of their spread, count as the same.
_ROUNDING = 1e-6


def project_capital(
    model: PathRegressor,
    states: Data,
    step: Callable[[int, Array, Array], Array],
    measure: RiskMeasure,
    *,
    n_step_shocks: int,
    cash_flow: Callable[[int, Array, Array], Array] | None = None,
    exercise_value: Callable[[int, Array], Array] | None = None,
    discount: Data = None,
    dates: Data = None,
    return_std: bool = False,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Any:
    """Compute the capital that each path needs at each date, for the step to the next date.

    The capital is the loss from the value at a date to the measure of the value one date later.
    If that step is a margin period of risk, the capital is the dynamic initial margin.

    With many paths, the capital is interpolated between some of their states, to about 1%, as
    :doc:`/methods/horizons` describes. The functions that you pass get states of shape
    (n_rows, n_features), for any number of rows, and must depend on nothing else about a path.

    Parameters
    ----------
    model : PathRegressor
        The fitted model, or a fitted search over such models.
    states : array-like of shape (n_paths, n_dates, n_features) or (n_paths, n_dates)
        The real-world paths along which to project.
    step : callable
        ``step(date, states, z)`` returns the real-world states at ``date``, from those one date
        earlier and from standard normal shocks of shape (n_rows, n_step_shocks).
    measure : RiskMeasure
        A value at risk or an expected shortfall. Its tail is ``"upper"`` if the model values a
        liability, and ``"lower"`` if it values an asset or own funds.
    n_step_shocks : int
        The number of shocks that ``step`` takes.
    cash_flow : callable, default=None
        ``cash_flow(date, earlier_states, states)`` returns what is paid at ``date``, which is then
        added to the value there. Without it, a payment shows as a fall in value.
    exercise_value : callable, default=None
        ``exercise_value(date, states)`` returns what stopping pays. It is needed if the fit had
        early exercise. A path needs no capital once it has stopped.
    discount : array-like of shape (n_dates,) or (n_paths, n_dates), default=None
        Discount factors, if the later value is to be discounted over the step.
    dates : array-like of int, default=None
        The positions of the dates at which the capital is wanted, in ascending order. None means
        all but the last.
    return_std : bool, default=False
        Whether to return standard errors too.
    random_state : int, RandomState or Generator, default=None
        Seeds the sample of next states.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    capital : ndarray of shape (n_paths, n_dates - 1) or (n_paths, len(dates))
        The capital, in the money of each date.
    std : ndarray of the same shape
        Its standard error, from the fit, the sample of next states and the interpolation. It is
        returned only if ``return_std`` is set.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> z = np.random.default_rng(0).normal(size=(4_096, 4))
    >>> walks = np.cumsum(z, axis=1)
    >>> model = PathRegressor().fit(walks, walks * [0, 0, 0, 1], shocks=z)
    >>> def step(date, states, z):
    ...     return states + z
    >>> project_capital(model, walks[:1], step, ValueAtRisk(), n_step_shocks=1)[0, :2].round(1)
    array([2.6, 2.6])
    """
    model, measure, labelled = best_of(model), check_measure(measure), states
    states = check_new_states(model, states)
    check_flag(return_std, "return_std")
    if isinstance(measure, ThresholdMeasure):
        raise ValueError(
            f"Capital needs a value at risk or an expected shortfall; got {measure!r}."
        )
    functions = {"step": step, "cash_flow": cash_flow, "exercise_value": exercise_value}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "step"):
            raise ValueError(f"{name} must be a function; got a {type(function).__name__}.")
    if (exercise_value is None) == (len(model.exercise_dates_) > 0):
        raise ValueError("Give exercise_value if, and only if, the fit had early exercise.")
    n_shocks = check_integer(n_step_shocks, "n_step_shocks")
    job = _NextDate(model, measure, n_shocks, step, cash_flow, exercise_value, return_std)
    (n_paths, n_dates), seed = states.shape[:2], root_seed(random_state)
    wanted = check_dates(dates, n_dates - 1, "dates").tolist()
    if dates is not None and wanted != np.ravel(dates).tolist():
        raise ValueError(f"dates must be distinct and in ascending order; got {dates!r}.")
    discount, payoffs = check_discount(discount, states, labelled), None
    if exercise_value is not None:
        payoffs = np.column_stack([job.payoffs(date, states[:, date]) for date in range(n_dates)])
    walk = Walk(model, states, payoffs)
    for _ in walk:
        pass
    walk.extrapolated &= {*wanted, *model.exercise_dates_}

    running = [np.flatnonzero(walk.stopping_dates[0] > date) for date in wanted]
    tasks = (
        (date, states[rows, date], discount[rows, date + 1] / discount[rows, date], seed)
        for date, rows in zip(wanted, running, strict=True)
    )
    options: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose, "label": "Capital"}
    results = run_tasks(_NextDate.capital, (job,), tasks, len(wanted), **options)
    capital, errors = np.zeros((2, n_paths, len(wanted)))
    for column, (own, error, n_outside) in enumerate(results):
        capital[running[column], column], errors[running[column], column] = own, error
        if n_outside > _OUTSIDE_SHARE * n_paths:
            walk.extrapolated.add(wanted[column] + 1)
    walk.warn_if_extrapolated()
    return (capital, errors) if return_std else capital


@dataclass(frozen=True)
class _NextDate:
    """The value one date later, as a function of the step's shocks."""

    model: PathRegressor
    measure: RiskMeasure
    n_shocks: int
    step: Callable[..., Array]
    cash_flow: Callable[..., Array] | None
    exercise_value: Callable[..., Array] | None
    with_errors: bool

    def capital(
        self, date: int, X: Array, discount: Array, seed: np.random.SeedSequence
    ) -> tuple[Array, Array, int]:
        """Return the capital in each state, its standard error, and how many are extrapolated."""
        if not len(X):
            return np.empty(0), np.empty(0), 0
        # All states share their points, so that the result is a smooth function of the state.
        losses = partial(self._losses, date, *self._points(stream(seed, date)))
        results, error = _interpolated(losses, X)
        loss, of_fit, is_outside = results.T
        (values,) = self.model.holding_values(date, X)
        capital = discount * loss + (discount - 1) * self.measure.sign * values
        errors = np.sqrt(of_fit**2 + error**2 + (_ERROR_OF_POINTS * loss) ** 2)
        return capital, discount * errors, int(np.sum(is_outside > 0.5))

    def _losses(self, date: int, points: Array, weights: Array, X: Array) -> Array:
        """Return columns for the loss, its error from the fit, and whether it is extrapolated."""
        results = np.zeros((len(X), 3))
        for rows in row_blocks(len(X), _BLOCK):
            # A reflection turns the points' first axis into each path's own direction of loss.
            mirror = np.eye(self.n_shocks)[0] - self._directions(date + 1, X[rows])
            mirror /= np.maximum(np.linalg.norm(mirror, axis=1, keepdims=True), 1e-12)
            z = points - 2 * (mirror @ points.T)[:, :, None] * mirror[:, None]
            values, states = self._values(date + 1, X[rows], z, self.with_errors)
            figures = np.array([[self.measure.figure(v, weights, 1.0) for v in e] for e in values])
            now = self.model.holding_values(date, X[rows], self.with_errors)
            losses = self.measure.sign * (figures - now)
            results[rows, 0] = losses[0]
            if self.with_errors:
                results[rows, 1] = root_mean_square(losses[1:] - losses[0])
            nearest = np.abs(values[0] - figures[0, :, None]).argmin(axis=1)
            deciding = states[np.arange(len(z)), nearest]
            has_value = self.model.holding_values(date + 1, deciding).any()
            results[rows, 2] = self.model.is_outside(date + 1, deciding) & has_value
        return results

    def payoffs(self, date: int, states: Array) -> Array:
        """Return what stopping pays."""
        assert self.exercise_value is not None
        result = self.exercise_value(date, states.copy())
        return _checked(result, "exercise_value", date, (len(states),))

    def _points(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return shocks and their probabilities. Half are shifted, and half are spread wider."""
        n, k = _N_POINTS // 2, self.n_shocks
        uniform = qmc.Sobol(k, rng=rng).random(2 * n).clip(1e-9, 1 - 1e-9)
        shift = ndtri(self.measure.level) if isinstance(self.measure, LevelMeasure) else _STRESS
        points, spread = ndtri(uniform), np.sqrt(1 + 2 / np.sqrt(k))
        points[:n, 0] += shift
        points[n:] *= spread
        of_shifted = np.exp(shift * points[:, 0] - shift**2 / 2)
        of_wider = np.exp(np.sum(points**2, axis=1) * (1 - spread**-2) / 2) / spread**k
        return points, 1 / (n * (of_shifted + of_wider))

    def _directions(self, date: int, earlier: Array) -> Array:
        """Return the direction of the shocks in which each path's value worsens fastest."""
        stresses = _STRESS * np.vstack([np.eye(self.n_shocks), -np.eye(self.n_shocks)])
        (values,), _ = self._values(date, earlier, np.tile(stresses, (len(earlier), 1, 1)))
        up, down = np.split(self.measure.sign * values, 2, axis=1)
        slopes = up - down
        slopes[~slopes.any(axis=1), 0] = 1.0
        return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

    def _values(
        self, date: int, earlier: Array, z: Array, with_errors: bool = False
    ) -> tuple[Array, Array]:
        """Return the values of the fit and any alternatives, and the states, by path and shock."""
        earlier = earlier.repeat(z.shape[1], axis=0)
        states = self.step(date, earlier.copy(), z.reshape(len(earlier), -1))
        states = _checked(states, "step", date, earlier.shape)
        values = self.model.holding_values(date, states, with_errors)
        if (may_stop := self.model.may_stop(date)[: len(values)]).any():
            values[may_stop] = np.maximum(values[may_stop], self.payoffs(date, states))
        if self.cash_flow is not None:
            paid = self.cash_flow(date, earlier, states)
            values = values + _checked(paid, "cash_flow", date, (len(states),))
        return values.reshape(-1, *z.shape[:2]), states.reshape(*z.shape[:2], -1)


def _checked(result: Any, name: str, date: int, shape: tuple[int, ...]) -> Array:
    """Return a function's finite result. A single column and a vector are the same."""
    is_column = {np.shape(result), shape} == {shape[:1], (shape[0], 1)}
    return check_result(np.reshape(result, shape) if is_column else result, shape, name, date)


def _interpolated(function: Callable[[Array], Array], X: Array) -> tuple[Array, float]:
    """Return the function's columns in every row of ``X``, and the RMS error of the first.

    The function is costly and smooth, so it is computed in some anchors and interpolated between.
    """
    X, copies = np.unique(X, axis=0, return_inverse=True)
    if len(X) <= 4 * _FIRST_ANCHORS:
        return function(X)[copies], 0.0
    standard = Units.of(X).standard(X)
    left, spreads, _ = np.linalg.svd(standard, full_matrices=False)
    points = (left * spreads)[:, spreads > _ROUNDING * spreads[0]]
    distances, at_random = np.full(len(X), np.inf), shuffled(len(X))
    anchors = _next_anchors(points, distances, at_random, max(_FIRST_ANCHORS, 4 * X.shape[1]))
    known = function(X[anchors])
    while 2 * len(anchors) <= min(_MOST_ANCHORS, len(X)):
        batch = _next_anchors(points, distances, at_random, len(anchors))
        found = function(X[batch])
        # Only the random half of the batch is typical of the paths.
        typical = slice(len(batch) // 2)
        guesses = _interpolant(points[anchors], known[:, 0])(points[batch[typical]])
        error = float(np.sqrt(np.mean((guesses - found[typical, 0]) ** 2)))
        anchors, known = np.append(anchors, batch), np.vstack([known, found])
        if error <= _TOLERANCE * np.sqrt(np.mean(found[typical, 0] ** 2)):
            return _interpolant(points[anchors], known)(points)[copies], error
    results, rest = np.empty((len(X), known.shape[1])), np.flatnonzero(distances >= 0)
    results[anchors] = known
    if len(rest):
        results[rest] = function(X[rest])
    return results[copies], 0.0


def _next_anchors(points: Array, distances: Array, at_random: Array, size: int) -> Array:
    """Choose random points, and then as many that each lie farthest from all earlier anchors.

    ``distances`` holds each point's squared distance from the anchors, or -1 for an anchor. It is
    updated in place.
    """
    chosen, coordinates = list(at_random[distances[at_random] >= 0][: size // 2]), points.T.copy()
    for number in range(size):
        if number == len(chosen):
            chosen.append(distances.argmax())
        offsets = coordinates - points[chosen[number], :, None]
        np.minimum(distances, np.einsum("ij,ij->j", offsets, offsets), out=distances)
        distances[chosen[number]] = -1.0
    return np.array(chosen)


def _interpolant(points: Array, values: Array) -> RBFInterpolator:
    return RBFInterpolator(points, values, kernel="cubic", smoothing=_ROUNDING)
