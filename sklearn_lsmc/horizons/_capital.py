"""The capital that each path needs at each date, for the step to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .._utils.parallel import root_seed, row_blocks, run_tasks, stream
from .._utils.typing import Array, Data, Seed
from .._validation.parameters import check_integer
from ..measures import LevelMeasure, RiskMeasure, ThresholdMeasure, check_measure
from ._paths import check_discount
from ._regressor import PathRegressor
from ._walk import Walk, check_new_states, is_outside

#: Each path's next state is sampled at this many points, which find a 99.5% point to about 0.5%.
_N_POINTS = 1_024
#: Half of the points are moved toward the loss, by this much if the measure has no level.
_SHIFT = 2.0
#: The direction of the loss comes from moving each shock this far up and down.
_STRESS = 2.0
#: A date is extrapolated if the capital of this share of the paths rests on states outside.
_OUTSIDE_SHARE = 0.05
_BLOCK = 64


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
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """Compute the capital that each path needs at each date, for the step to the next date.

    The capital is the loss from the value at a date to the measure of the value one date later.
    The functions that you pass get states of shape (n_rows, n_features), for any number of rows.

    Parameters
    ----------
    model : PathRegressor
        The fitted model.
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
    random_state : int, RandomState or Generator, default=None
        Seeds the sample of next states.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    ndarray of shape (n_paths, n_dates - 1)
        The capital, in the money of each date.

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
    measure, states = check_measure(measure), check_new_states(model, states)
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
    job = _NextDate(model, measure, n_shocks, step, cash_flow, exercise_value)
    (n_paths, n_dates), seed = states.shape[:2], root_seed(random_state)
    discount, payoffs = check_discount(discount, states), None
    if exercise_value is not None:
        payoffs = np.column_stack([job.payoffs(date, states[:, date]) for date in range(n_dates)])
    walk = Walk(model, states, payoffs)
    values = np.column_stack([own for (own,) in walk])

    parts = [
        (date, running[rows])
        for date in range(n_dates - 1)
        for running in [np.flatnonzero(walk.stopping_dates[0] > date)]
        for rows in row_blocks(len(running), _BLOCK)
    ]
    tasks = ((date + 1, states[rows, date], stream(seed, date, rows[0])) for date, rows in parts)
    options: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose, "label": "Capital"}
    results = run_tasks(_NextDate.figures, (job,), tasks, len(parts), **options)
    capital, n_outside = np.zeros((n_paths, n_dates - 1)), np.zeros(n_dates)
    for (date, rows), (figures, outside) in zip(parts, results, strict=True):
        figures *= discount[rows, date + 1] / discount[rows, date]
        capital[rows, date] = measure.sign * (figures - values[rows, date])
        n_outside[date + 1] += outside
    walk.extrapolated.update(np.flatnonzero(n_outside > _OUTSIDE_SHARE * n_paths).tolist())
    walk.warn_if_extrapolated()
    return capital


@dataclass(frozen=True)
class _NextDate:
    """The value one date later, as a function of the step's shocks."""

    model: PathRegressor
    measure: RiskMeasure
    n_shocks: int
    step: Callable[..., Array]
    cash_flow: Callable[..., Array] | None
    exercise_value: Callable[..., Array] | None

    def figures(self, date: int, earlier: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Return the measure at ``date`` from each earlier state, and how many are extrapolated."""
        points, weights = self._points(rng)
        # A reflection turns the points' first axis into each path's own direction of loss.
        mirror = np.eye(self.n_shocks)[0] - self._directions(date, earlier)
        mirror /= np.maximum(np.linalg.norm(mirror, axis=1, keepdims=True), 1e-12)
        z = points - 2 * (mirror @ points.T)[:, :, None] * mirror[:, None]
        values, outside = self._values(date, earlier, z)
        figures = np.array([self.measure.figure(row, weights, 1.0) for row in values])
        deciding = np.abs(values - figures[:, None]).argmin(axis=1)
        return figures, int(outside[np.arange(len(values)), deciding].sum())

    def payoffs(self, date: int, states: Array) -> Array:
        """Return what stopping pays."""
        assert self.exercise_value is not None
        result = self.exercise_value(date, states.copy())
        return _checked(result, "exercise_value", date, (len(states),))

    def _points(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return shocks and their probabilities. Half are shifted, and half are spread wider."""
        n, k = _N_POINTS // 2, self.n_shocks
        uniform = qmc.Sobol(k, rng=rng).random(2 * n).clip(1e-9, 1 - 1e-9)
        shift = ndtri(self.measure.level) if isinstance(self.measure, LevelMeasure) else _SHIFT
        points, spread = ndtri(uniform), np.sqrt(1 + 2 / np.sqrt(k))
        points[:n, 0] += shift
        points[n:] *= spread
        of_shifted = np.exp(shift * points[:, 0] - shift**2 / 2)
        of_wider = np.exp(np.sum(points**2, axis=1) * (1 - spread**-2) / 2) / spread**k
        return points, 1 / (n * (of_shifted + of_wider))

    def _directions(self, date: int, earlier: Array) -> Array:
        """Return the direction of the shocks in which each path's value worsens fastest."""
        stresses = _STRESS * np.vstack([np.eye(self.n_shocks), -np.eye(self.n_shocks)])
        values, _ = self._values(date, earlier, np.tile(stresses, (len(earlier), 1, 1)))
        up, down = np.split(self.measure.sign * values, 2, axis=1)
        slopes = up - down
        slopes[~slopes.any(axis=1), 0] = 1.0
        return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

    def _values(self, date: int, earlier: Array, z: Array) -> tuple[Array, Array]:
        """Return the value for each path and shock, and whether it is extrapolated."""
        earlier = earlier.repeat(z.shape[1], axis=0)
        states = self.step(date, earlier.copy(), z.reshape(len(earlier), -1))
        states = _checked(states, "step", date, earlier.shape)
        (values,) = self.model.holding_values(date, states)
        outside = is_outside(self.model, date, states) & values.any()
        if date in self.model.exercise_dates_:
            values = np.maximum(values, self.payoffs(date, states))
        if self.cash_flow is not None:
            paid = self.cash_flow(date, earlier, states)
            values = values + _checked(paid, "cash_flow", date, values.shape)
        return values.reshape(z.shape[:2]), outside.reshape(z.shape[:2])


def _checked(result: Any, name: str, date: int, shape: tuple[int, ...]) -> Array:
    """Return a function's finite result. A single column and a vector are the same."""
    array = np.asarray(result, np.float64)
    if array.shape != shape and {array.shape, shape} != {shape[:1], (shape[0], 1)}:
        raise ValueError(f"{name} must return shape {shape}; at date {date} it gave {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} returned NaN or infinity at date {date}.")
    return array.reshape(shape)
