"""European and Bermudan swaptions on the lognormal forward-rate model."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from .._utils import limits
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.parameters import check_choice, check_flag, check_integer, check_numbers
from ..exercise import StoppingProblem
from ..regressors import LSMCRegressor
from ._exercisable import ExercisableProduct
from ._models.forward_rates import ForwardRateModel, TimeStep, bond_prices, evolve

_FORWARDS = tuple(round(0.04 - 0.015 * math.exp(-year / 5), 5) for year in range(20))
#: A calibration warns if it misses a swaption's volatility by more than one percentage point.
_POOR_FIT = 0.01
#: It also warns if a multiplier is further than this from one, because the common volatility shape
#: then describes the caplets poorly.
_FAR_MULTIPLIER = 0.3
#: Rates and volatilities above these limits are refused, as they were surely given in percent.
_HIGHEST_RATE, _HIGHEST_VOLATILITY = 1.0, 3.0


@dataclass(eq=False)
class SwaptionProblem(StoppingProblem):
    """A swaption. The state is the forward rates, including those that are already fixed."""

    initial_state: Array
    years: Array
    #: For each date, the time steps that lead to it from the date before.
    steps: list[list[TimeStep]]
    #: The swap's value to the holder, as a function of the bond prices.
    swap: Callable[[Array], Array]

    def __post_init__(self) -> None:
        self.n_dates = len(self.years)
        self.n_step_shocks = max(
            sum(len(step.columns) for step in date_steps) for date_steps in self.steps
        )

    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the forward rates."""
        return evolve(np.array(states.T, order="C"), self.steps[date], z).T

    def exercise_value(self, date: int, states: Array) -> Array:
        """Return the discounted value of the swap."""
        return self.swap(bond_prices(states.T)[self.years[date] :])

    def features(self, date: int, states: Array) -> Array:
        """Return the discounted values of the swap and of four related quantities.

        They are the swap's first period, its first half, its annuity and the discount factor.
        """
        bonds = bond_prices(states.T)[self.years[date] :]
        swaps = [self.swap(bonds[:end]) for end in (len(bonds), 2, len(bonds) // 2 + 1)]
        return np.array([*swaps, bonds[1:].sum(axis=0), bonds[0]]).T


@dataclass(frozen=True)
class SwaptionSimulator(ExercisableProduct):
    """A long swaption on annual lognormal forward rates, after Chen, Sit and Wong (2019).

    The risk factors are the forward rates ``forward_0``, ``forward_1`` and so on. Forward i runs
    from year i to year i + 1. It stays constant once it is fixed, and the first is fixed today. The
    underlying swap ends with the last forward. A Bermudan swaption is exercised according to
    :attr:`policy`. The default curve and volatilities were chosen for this library.

    Parameters
    ----------
    exercise : {"european", "bermudan"}, default="european"
        Whether the swaption can be exercised only at ``first_exercise``, or in every year from then
        on.
    forwards : sequence of float
        Today's forward rates, which must be positive. The default has 20 rates, rising from 2.5% to
        4%.
    volatility : sequence of 4 floats, default=(0.12, 0.6, 0.14, 0.05)
        The parameters (a, b, c, d) of ``(a t + d) exp(-b t) + c``, which is a forward's volatility
        t years before its fixing.
    multipliers : float or sequence of float, default=1.0
        The number by which each forward's volatility is multiplied (psi in the paper).
    decorrelation : float, default=0.1
        Forwards k years apart have the correlation ``exp(-decorrelation * k)``.
    drift : float, default=0.0
        The real-world drift of the log forwards, in addition to the risk-neutral drift.
    strike : float, default=None
        The swap's fixed rate. None means at the money.
    payer : bool, default=True
        Whether the holder would pay the fixed rate.
    notional : float, default=1000.0
        The swap's notional.
    first_exercise : int, default=2
        The first exercise date, in years from today.
    horizon : float, default=10 / 360
        The risk horizon, in years from today. It must come before ``first_exercise``.
    steps_per_year : int, default=1
        The number of predictor-corrector steps per year. Raise it for volatilities far above the
        default.
    states : {"swap", "hand_picked", "forwards"}, default="swap"
        The state variables of the exercise policy. ``"swap"`` uses the discounted values of the
        swap, of its annuity and of its first period. ``"hand_picked"`` uses Longstaff and
        Schwartz's features for a linear model: the first three powers of the swap's value, and the
        prices of all bonds that have not yet matured. ``"forwards"`` uses all the forward rates.
    estimator : regressor, default=None
        The regressor with which the policy estimates the continuation value.
    policy_paths : int, default=65536
        The number of paths on which the policy is fitted.
    policy_seed : int, default=0
        Seeds those paths.
    control : bool, default=False
        Whether to use a control variate, as :class:`BermudanOptionSimulator` describes.

    Examples
    --------
    >>> states, payoffs = SwaptionSimulator("bermudan").sample_paths(100, random_state=0)
    >>> states.shape, payoffs.shape
    ((100, 18, 3), (100, 18))
    """

    exercise: str = "european"
    _: KW_ONLY
    forwards: Sequence[float] = _FORWARDS
    volatility: Sequence[float] = (0.12, 0.6, 0.14, 0.05)
    multipliers: Sequence[float] | float = 1.0
    decorrelation: float = 0.1
    drift: float = 0.0
    strike: float | None = None
    payer: bool = True
    notional: float = 1_000.0
    first_exercise: int = 2
    horizon: float = 10 / 360
    steps_per_year: int = 1
    states: str = "swap"
    estimator: Any = None
    policy_paths: int = 65_536
    policy_seed: int = 0
    control: bool = False

    tail = "lower"

    def __post_init__(self) -> None:
        check_choice(self.exercise, "exercise", ("european", "bermudan"))
        check_choice(self.states, "states", ("swap", "hand_picked", "forwards"))
        check_flag(self.payer, "payer")
        self._check("decorrelation", minimum=0)
        self._check("notional", above=0)
        self._check("drift")
        if self.strike is not None:
            self._check("strike", maximum=_HIGHEST_RATE)
        n_forwards = len(self._model.forwards)
        if check_integer(self.first_exercise, "first_exercise") >= n_forwards:
            raise ValueError(
                f"first_exercise must come before the last of the {n_forwards} forwards ends; "
                f"got {self.first_exercise}."
            )
        n_steps = n_forwards * check_integer(self.steps_per_year, "steps_per_year")
        limits.TIME_STEPS.check(n_steps, "A path", "Lower steps_per_year.")
        self._check_exercise(self.first_exercise)

    @functools.cached_property
    def _model(self) -> ForwardRateModel:
        forwards = check_numbers(self.forwards, "forwards", above=0, maximum=_HIGHEST_RATE)
        shape = check_numbers(self.volatility, "volatility")
        if len(shape) != 4 or shape[1] < 0:
            raise ValueError(
                f"volatility must be (a, b, c, d) with b >= 0; got {self.volatility!r}. "
                "A flat volatility v is (0, 0, v, 0)."
            )
        multipliers = check_numbers(self.multipliers, "multipliers", len(forwards), minimum=0)
        return ForwardRateModel(forwards, shape, multipliers, self.decorrelation)

    @property
    def exercise_dates(self) -> Array:
        """The exercise dates, in years from today."""
        last = len(self.forwards) - 1 if self.exercise == "bermudan" else self.first_exercise
        return np.arange(self.first_exercise, last + 1)

    @functools.cached_property
    def fixed_rate(self) -> float:
        """The strike if one was given, and otherwise today's forward swap rate."""
        bonds = bond_prices(self._model.forwards)[self.first_exercise :]
        return float(
            (bonds[0] - bonds[-1]) / bonds[1:].sum() if self.strike is None else self.strike
        )

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the forward rates: ``forward_0``, ``forward_1`` and so on."""
        return tuple(f"forward_{year}" for year in range(len(self.forwards)))

    @property
    def n_outer_shocks(self) -> int:
        """The number of outer shocks: one per unfixed forward in each step up to the horizon."""
        return sum(len(step.columns) for step in self._outer_steps)

    def outer(self, z: Array) -> Array:
        """Return the forward rates at the horizon."""
        forwards = evolve(self._today.T.repeat(len(z), axis=1), self._outer_steps, z)
        return forwards.T * np.exp(self.drift * np.minimum(np.arange(len(forwards)), self.horizon))

    def hand_picked_features(self, X: Data) -> Array:
        """Return Longstaff and Schwartz's regression features.

        Use them in a ``Pipeline`` whose final regressor has ``degree=1``.

        Parameters
        ----------
        X : array-like of shape (n, n_forwards)
            The forward rates at the horizon.

        Returns
        -------
        ndarray of shape (n, n_features)
            The first three powers of the underlying swap's value, and the prices of the bonds that
            mature during the swap.
        """
        X = self.as_scenarios(X)
        bonds = bond_prices(X.T) / self._discount_to_horizon(X)
        return self._hand_picked(bonds, self.first_exercise).T

    def caplet_volatilities(self) -> Array:
        """Return the model's Black volatility of each caplet.

        Returns
        -------
        ndarray of shape (n_forwards - 1,)
            One volatility per fixing, from year 1 onwards.
        """
        return self._model.caplet_volatilities()

    def swaption_volatility(self, expiry: int, tenor: int) -> float:
        """Return the model's Black volatility of a European swaption, by Rebonato's formula.

        On a flat curve, the result is within 0.5% of simulation. On the default curve, it is up to
        1.5% too high.

        Parameters
        ----------
        expiry, tenor : int
            The time to the swap's start and the swap's length, in years.

        Returns
        -------
        float
            The volatility.
        """
        return float(self._model.swaption_volatilities([self._check_swap((expiry, tenor))])[0])

    def calibrate(
        self, caplet_volatilities: Data, swaption_volatilities: Mapping[tuple[int, int], float]
    ) -> "SwaptionSimulator":
        """Return a copy whose volatilities and correlation fit the market's.

        Caplets are matched exactly, and swaptions by least squares with the multipliers kept
        near one. A warning is issued if the fit is poor.

        Parameters
        ----------
        caplet_volatilities : array-like of shape (n_forwards - 1,)
            At-the-money Black volatilities for the fixings in years 1 onwards.
        swaption_volatilities : mapping of (expiry, tenor) to float
            At-the-money Black volatilities.

        Returns
        -------
        SwaptionSimulator
            A copy with the fitted ``volatility``, ``multipliers`` and ``decorrelation``.
        """
        bounds = {"above": 0.0, "maximum": _HIGHEST_VOLATILITY}
        n_caplets = len(self.forwards) - 1
        caplets = check_numbers(caplet_volatilities, "caplet_volatilities", n_caplets, **bounds)
        if not hasattr(swaption_volatilities, "items"):
            raise ValueError(
                "swaption_volatilities must map (expiry, tenor) to a volatility, as in "
                f"{{(2, 5): 0.2}}; got an object of type {type(swaption_volatilities).__name__}."
            )
        quotes = dict(swaption_volatilities.items())
        swaps = [self._check_swap(swap) for swap in quotes]
        swaptions = check_numbers(list(quotes.values()), "swaption_volatilities", None, **bounds)
        model = self._model.calibrated(caplets, swaps, swaptions)
        largest_error = np.abs(model.swaption_volatilities(swaps) - swaptions).max()
        if largest_error > _POOR_FIT or np.abs(model.multipliers - 1).max() > _FAR_MULTIPLIER:
            warn(
                "The calibration is poor: the largest error in a swaption's volatility is "
                f"{largest_error:.4f}, and the multipliers, which should be near 1, range from "
                f"{model.multipliers.min():.2f} to {model.multipliers.max():.2f}. Check that the "
                "caplet and swaption quotes are consistent with each other."
            )
        return replace(
            self,
            volatility=tuple(model.shape.tolist()),
            multipliers=tuple(model.multipliers.tolist()),
            decorrelation=float(model.decorrelation),
        )

    def _check_swap(self, swap: Any) -> tuple[int, int]:
        if np.shape(swap) != (2,):
            raise ValueError(f"A swaption must be given as a pair (expiry, tenor); got {swap!r}.")
        expiry, tenor = check_integer(swap[0], "expiry"), check_integer(swap[1], "tenor")
        if expiry + tenor > len(self.forwards):
            raise ValueError(
                f"The swap {swap} ends after the forward curve, which covers {len(self.forwards)} "
                "years. Use a shorter expiry or tenor, or give more forwards."
            )
        return expiry, tenor

    @property
    def _today(self) -> Array:
        return self._model.forwards[None]

    @functools.cached_property
    def _outer_steps(self) -> list[TimeStep]:
        return self._model.steps(0.0, self.horizon, self.steps_per_year)

    @functools.cached_property
    def _path_steps(self) -> dict[float, list[TimeStep]]:
        end = float(self.exercise_dates[-1])
        return {t: self._model.steps(t, end, self.steps_per_year) for t in (0.0, self.horizon)}

    def _n_path_shocks(self, start: float) -> int:
        return sum(len(step.columns) for step in self._path_steps[start])

    def _steps_by_date(self, start: float) -> list[list[TimeStep]]:
        """Return, for each exercise date, the time steps that lead to it from the date before."""
        runs = groupby(self._path_steps[start], lambda step: max(step.first, self.first_exercise))
        return [list(steps) for _, steps in runs]

    def _problem_from(self, start: float) -> SwaptionProblem:
        by_date = []
        for steps in self._steps_by_date(start):
            # A problem numbers each date's shocks from zero.
            used = np.sort(np.concatenate([step.columns for step in steps]))
            by_date.append([s._replace(columns=np.searchsorted(used, s.columns)) for s in steps])
        return SwaptionProblem(self._today[0], self.exercise_dates, by_date, self._swap)

    def _default_estimator(self) -> Any:
        return LSMCRegressor(1) if self.states == "hand_picked" else None

    def _discount_to_horizon(self, X: Array) -> Array:
        # The current year accrues interest at the rate that was fixed at its start.
        elapsed = np.clip(self.horizon - np.arange(math.ceil(self.horizon)), 0.0, 1.0)
        return ((1 + X[:, : len(elapsed)]) ** -elapsed).prod(axis=1)

    def _swap(self, bonds: Array) -> Array:
        """Return the swap's value to the holder, given bond prices from its start to its end."""
        to_payer = bonds[0] - bonds[-1] - self.fixed_rate * bonds[1:].sum(axis=0)
        return to_payer * (self.notional if self.payer else -self.notional)

    def _hand_picked(self, bonds: Array, year: int) -> Array:
        swap, years = self._swap(bonds[year:]), np.arange(self.first_exercise + 1, len(bonds))
        return np.vstack([swap, swap**2, swap**3, bonds[years] * (years > year)[:, None]])

    def _paths(self, X: Array, start: float, z: Array) -> tuple[Array, Array]:
        forwards, states, payoffs = np.array(X.T, order="C"), [], []
        z = np.asfortranarray(z)  # In any other order, it would be copied at every date.
        for year, steps in zip(self.exercise_dates, self._steps_by_date(start), strict=True):
            bonds = bond_prices(evolve(forwards, steps, z))
            swap = self._swap(bonds[year:])
            payoffs.append(np.maximum(swap, 0.0))
            if self.states == "swap":
                annuity, first = bonds[year + 1 :].sum(axis=0), self._swap(bonds[year : year + 2])
                states.append(np.array([swap, annuity, first]))
            elif self.states == "forwards":
                states.append(forwards.copy())
            else:
                states.append(self._hand_picked(bonds, year))
        return np.array(states), np.array(payoffs)
