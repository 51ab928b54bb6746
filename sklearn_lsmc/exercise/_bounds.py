"""A lower and an upper bound on a price, from one martingale, and a plot of its rule."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._estimate import Estimate, from_sources
from .._utils.parallel import root_seed, row_blocks, run_tasks, stream
from .._utils.plotting import Display, get_axes, literal
from .._utils.storable import Stamped
from .._utils.typing import Array, Seed
from .._utils.warnings import DataWarning, warn
from .._validation.learners import check_learner
from .._validation.parameters import check_integer, check_probability
from ._problem import Checked
from ._values import ValueFunction, draw_paths, inner_points
from ._widening import Shocks, choose_widening

#: The regressions use at most this many paths, which limits the time of the fit.
_MOST_FITTING_PATHS = 2**16
#: The states of those paths hold at most this many numbers (256 MB).
_MOST_STORED = 2**25
#: The smallest ``n_paths`` that is accepted, since the fit and its errors need some data.
_FEWEST_PATHS = 64
#: The number of paths per parallel task. Larger tasks have less overhead, and smaller ones are
#: shared more evenly among the workers.
_PATHS_PER_TASK = 2_048
#: The decisions of this many paths are kept for plotting, so that the result stays small.
_SHOWN_PATHS = 2_000
#: About this many points are drawn at most. More would only overlap, and be slow to draw.
_MOST_DOTS = 6_000
#: The keys of the separate random streams that are derived from one seed.
_FITTING, _PRICING, _PILOT = 0, 1, 2


@dataclass(frozen=True)
class PriceBounds(Stamped):
    """The result of :func:`price_bounds`.

    Attributes
    ----------
    lower, upper : Estimate
        The value of the fitted exercise rule, and the dual upper bound. The smaller their gap, the
        better the fit.
    interval : tuple of float
        The interval from the lower confidence limit of ``lower`` to the upper confidence limit of
        ``upper``. It contains the true price with at least the chosen confidence.
    levels, exercised : ndarray of shape (n_dates - 1, n_shown)
        For a subset of the paths, the first feature at every date except the last, and whether the
        rule would exercise there. :class:`ExerciseBoundaryDisplay` plots them.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import BermudanOptionSimulator
    >>> bounds = price_bounds(BermudanOptionSimulator(n_dates=4), n_paths=1_024, random_state=0)
    >>> bounds.lower.value <= bounds.upper.value < bounds.interval[1]
    True
    """

    lower: Estimate
    upper: Estimate
    interval: tuple[float, float]
    levels: Array = field(repr=False, compare=False)
    exercised: Array = field(repr=False, compare=False)


def price_bounds(
    problem: Any,
    *,
    n_paths: int = 16_384,
    n_inner: int = 64,
    estimator: Any = None,
    confidence: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> PriceBounds:
    """Compute a lower and an upper bound on the price of an option with early exercise.

    The bounds come from a fitted value function, as :doc:`/methods/exercise` describes. Both are
    valid however poor the fit is, since that only widens the gap between them. If few paths would
    have a payoff, importance sampling is used, with a warning if too few pay even then.

    Parameters
    ----------
    problem : StoppingProblem, BermudanOptionSimulator or SwaptionSimulator
        The option to price. It cannot be exercised before its first date.
    n_paths : int, default=16384
        The number of pricing paths. The value function is fitted on the same number of separate
        paths, up to 65,536.
    n_inner : int, default=64
        The number of Sobol points that estimate the conditional mean at each step of each path,
        ideally a power of two. More points give a tighter upper bound.
    estimator : regressor, default=None
        The regressor that estimates the continuation value. None means a piecewise linear function
        if there is one feature. With several features, it means a cubic polynomial in the first
        five, plus linear terms in the others and some piecewise linear terms.
    confidence : float, default=0.95
        The level of the intervals.
    random_state : int, RandomState or Generator, default=None
        Seeds the paths.
    n_jobs : int, default=None
        The number of joblib workers for the pricing. The result does not depend on it.
    verbose : bool, default=False
        Whether to show progress bars.

    Returns
    -------
    PriceBounds
        The bounds ``lower`` and ``upper``, and an ``interval`` for the true price.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import BermudanOptionSimulator
    >>> bounds = price_bounds(BermudanOptionSimulator("max_call"), n_paths=2_048, random_state=0)
    >>> bounds.interval[0] < 13.902 < bounds.interval[1]
    True
    """
    is_built_in = hasattr(problem, "stopping_problem") and not isinstance(problem, type)
    checked = Checked(problem.stopping_problem() if is_built_in else problem)
    n_paths = check_integer(n_paths, "n_paths", _FEWEST_PATHS)
    n_inner = check_integer(n_inner, "n_inner", 2)
    check_learner(estimator, "estimator", "predict")
    confidence, seed = check_probability(confidence, "confidence"), root_seed(random_state)

    affordable = max(_MOST_STORED // (checked.n_dates * len(checked.initial_state)), _FEWEST_PATHS)
    starts = np.tile(checked.initial_state, (min(n_paths, _MOST_FITTING_PATHS, affordable), 1))
    widening, do_enough_pay = choose_widening(checked, n_paths, stream(seed, _PILOT))
    rng = stream(seed, _FITTING)
    # Every fitting path is widened, so that a regression's knots are spread evenly.
    paths = draw_paths(checked, starts, rng, widening and replace(widening, plain_share=0.0))
    values = ValueFunction(checked, widening=widening).fit(paths, estimator, rng, verbose)

    blocks = row_blocks(n_paths, _PATHS_PER_TASK)
    tasks = ((index, rows.stop - rows.start) for index, rows in enumerate(blocks))
    shared = values, n_inner, seed
    moments = run_tasks(
        _price_block, shared, tasks, len(blocks), n_jobs=n_jobs, verbose=verbose, label="Paths"
    )
    lower, upper = _estimates(np.array(list(moments)), confidence)
    if not upper.value and not upper.std_error:
        warn(
            "No exercise value is positive on any path, so nothing is ever exercised and the "
            "price is zero. Exercise values are what the holder receives: check their sign.",
            DataWarning,
        )
    elif not do_enough_pay:
        warn(
            f"Very few of the {n_paths:,} paths pay anything, so the bounds and their standard "
            "errors may be too low. Raise n_paths."
        )
    # The holder need never exercise, so the price cannot be negative.
    interval = max(lower.interval[0], 0.0), max(upper.interval[1], 0.0)
    return PriceBounds(lower, upper, interval, *_decisions(values, paths))


def _price_block(
    values: ValueFunction, n_inner: int, seed: np.random.SeedSequence, index: int, size: int
) -> Array:
    """Simulate a block of paths, and return each bound's sample size, mean and variance."""
    rng, problem = stream(seed, _PRICING, index), values.problem
    points, shape = inner_points(n_inner, problem.n_shocks, rng), (size, problem.n_shocks)
    starts = np.tile(problem.initial_state, (size, 1))
    shocks = Shocks(values.widening, shape, rng)
    walk = values.walk(starts, lambda _: (shocks.draw(), rng.random(shape)), points, dual=True)
    return np.array([[size, each.mean(), each.var()] for each in map(shocks.weighted, walk)])


def _estimates(moments: Array, confidence: float) -> list[Estimate]:
    omissions = "the loss from an imperfect rule", "the excess from an imperfect martingale"
    estimates = []
    for (sizes, means, variances), omits in zip(moments.transpose(1, 2, 0), omissions, strict=True):
        n, mean = sizes.sum(), float(np.average(means, weights=sizes))
        error = math.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes) / (n - 1))
        estimates.append(
            from_sources(mean, {"paths": error}, omits, confidence, degrees_of_freedom=n - 1)
        )
    return estimates


def _decisions(values: ValueFunction, paths: list[Array]) -> tuple[Array, Array]:
    levels, exercised = [], []
    for date, states in enumerate(paths):
        payoffs, holding = values.payoff_and_continuation(date, states[:_SHOWN_PATHS])
        levels.append(values.problem.features(date, states[:_SHOWN_PATHS])[:, 0])
        exercised.append((payoffs > 0) & (payoffs >= holding))
    return np.array(levels), np.array(exercised)


@dataclass(eq=False, repr=False)
class ExerciseBoundaryDisplay(Display):
    """A plot of the exercise boundary, with simulated states coloured by the rule's decision.

    Parameters
    ----------
    levels, exercised : ndarray of shape (n_dates, n_paths)
        The first feature of each state, and whether the rule stops there.
    feature_name : str, default="First feature"
        The name of that feature, which labels the vertical axis.

    Attributes
    ----------
    boundary_ : ndarray of shape (n_dates,)
        At each date, the value of the first feature that best separates exercising from holding. It
        is NaN if all paths make the same decision. With several features, the true boundary is a
        surface, so the colours overlap.
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc.exercise import price_bounds
    >>> from sklearn_lsmc.simulators import BermudanOptionSimulator
    >>> bounds = price_bounds(BermudanOptionSimulator(n_dates=4), n_paths=1_024, random_state=0)
    >>> display = ExerciseBoundaryDisplay.from_bounds(bounds, feature_name="Spot")
    """

    levels: Array
    exercised: Array
    feature_name: str = "First feature"

    @classmethod
    def from_bounds(
        cls, bounds: PriceBounds, *, feature_name: str = "First feature", ax: Any = None
    ) -> Self:
        """Plot the exercise rule that gave the lower bound of :func:`price_bounds`.

        Parameters
        ----------
        bounds : PriceBounds
            The result of :func:`price_bounds`, for two dates or more.
        feature_name : str, default="First feature"
            The name of the problem's first feature.
        ax : matplotlib axes, default=None
            The axes to draw on. None creates a new figure.

        Returns
        -------
        ExerciseBoundaryDisplay
            The drawn display.
        """
        if not len(bounds.levels):
            raise ValueError(
                "These bounds are for a problem with one date, which has no early exercise and no "
                "boundary to draw. The display needs at least two dates."
            )
        return cls(bounds.levels, bounds.exercised, feature_name).plot(ax)

    def _draw(self, ax: Any) -> Any:
        ax, dates = get_axes(ax), np.arange(len(self.levels))
        self.boundary_ = np.array(list(map(_separating_level, self.levels, self.exercised)))
        shown = slice(_MOST_DOTS // len(dates) + 1)
        levels, stops = self.levels[:, shown], self.exercised[:, shown]
        places = dates[:, None] + np.linspace(-0.3, 0.3, levels.shape[1])
        for chosen, label in ((~stops, "hold"), (stops, "exercise")):
            ax.plot(places[chosen], levels[chosen], ".", ms=2, alpha=0.5, label=label)
        ax.plot(dates, self.boundary_, "k.-", label="boundary")
        ax.set(xlabel="Exercise date", ylabel=literal(self.feature_name))
        ax.locator_params(axis="x", integer=True)
        ax.legend(markerscale=3, loc="upper left")
        return ax


def _separating_level(levels: Array, exercised: Array) -> float:
    """Return the threshold that misclassifies the fewest exercise decisions."""
    if exercised.all() or not exercised.any():
        return np.nan
    order = np.argsort(levels)
    stops_below = levels[exercised].mean() < levels[~exercised].mean()
    score = np.cumsum(np.where(exercised[order] == stops_below, 1, -1))[:-1]
    return float(levels[order][score.argmax() : score.argmax() + 2].mean())
