"""The base class of products with early exercise, which fit their own exercise policy."""

import functools
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from .._simulation.model import check_definition
from .._simulation.shocks import ShockBlock, paths_at_once, shock_blocks
from .._utils import limits
from .._utils.parallel import root_seed, row_blocks, run_tasks, single_thread, stream
from .._utils.typing import Array, Sampler, Seed
from .._validation.learners import check_learner
from .._validation.parameters import check_flag, check_integer, check_number
from ..basis._sobol import warn_if_unbalanced
from ..exercise import LongstaffSchwartzPolicy, StoppingProblem
from ..exercise._problem import Checked
from ..exercise._rule import Exercises, follow_rule
from ..exercise._values import ValueFunction, draw_paths, inner_points
from ._product import BuiltInSimulator

#: Each purpose has its own random stream, so that no seed chosen by the user can reproduce the
#: paths that were used for another purpose.
_PATHS, _POLICY, _TODAY, _CONTROL = 2, 3, 4, 5
#: The policy's ``min_evidence``. It is below the default because the policy is fitted on Sobol
#: paths, which measure the gain from early exercise with little noise.
_MIN_EVIDENCE = 1.0
#: The control variate is fitted on at most this many paths, and uses this many inner points per
#: step. More of either would remove more noise, but take longer.
_CONTROL_PATHS, _CONTROL_POINTS = 2**14, 16
#: The golden ratio less one. Its multiples, modulo one, are evenly spread.
_GOLDEN = (5**0.5 - 1) / 2
#: The number of Sobol paths for ``initial_value``, as a compromise between accuracy and time.
_PATHS_FOR_TODAY = 2**17
#: Whole paths are drawn in blocks of at most this many. They take more memory than cash flows, so
#: their blocks must be smaller to stay in the cache.
_PATHS_PER_BLOCK = 2**12


class ExercisableProduct(BuiltInSimulator):
    """A product whose cash flow follows an exercise policy."""

    if TYPE_CHECKING:
        horizon: Any
        estimator: Any
        policy_paths: Any
        policy_seed: Any
        control: Any

    @abstractmethod
    def _paths(self, X: Array, start: float, z: Array) -> tuple[Array, Array]:
        """Return states (dates, features, paths) and payoffs (dates, paths), discounted to 0."""

    @abstractmethod
    def _n_path_shocks(self, start: float) -> int:
        """Return the number of shocks in a path that starts at the given time."""

    @property
    @abstractmethod
    def _today(self) -> Array:
        """The factors today, as one row."""

    @abstractmethod
    def _discount_to_horizon(self, X: Array) -> Array | float:
        """Return the discount factor from the horizon to time 0."""

    @abstractmethod
    def _problem_from(self, start: float) -> StoppingProblem:
        """Return the product as a stopping problem that starts at the given time."""

    def stopping_problem(self) -> StoppingProblem:
        """Return the product as a problem for :func:`~sklearn_lsmc.exercise.price_bounds`."""
        return self._problem_from(0.0)

    def _paths_from_today(self, z: Array, ordered: bool) -> tuple[Array, Array]:
        """Return paths from today. If ``ordered``, the first shocks must be the most important."""
        return self._paths(self._today.repeat(len(z), axis=0), 0.0, z)

    def _policy_starts(self, z: Array) -> Array:
        """Return the scenarios at the horizon from which the policy's fitting paths start."""
        return self.outer(z)

    def _default_estimator(self) -> Any:
        return None

    def _check_exercise(self, first_date: float) -> None:
        check_learner(self.estimator, "estimator", "predict")
        check_flag(self.control, "control")
        check_integer(self.policy_paths, "policy_paths")
        check_integer(self.policy_seed, "policy_seed", 0)
        if check_number(self.horizon, "horizon", above=0) >= first_date:
            raise ValueError(
                f"horizon ({self.horizon:g}) must come before the first exercise date "
                f"({first_date:g}). After that date, the value depends on whether the option has "
                "been exercised, which the risk factors do not record. Shorten horizon, or raise "
                "first_exercise."
            )

    @property
    def n_inner_shocks(self) -> int:
        """The number of shocks in one path from the horizon to the last exercise date."""
        if not self.control:
            return self._n_path_shocks(self.horizon)
        problem = self._problem_from(self.horizon)
        return (problem.n_dates + 1) * problem.n_step_shocks

    @functools.cached_property
    def policy(self) -> LongstaffSchwartzPolicy:
        """The exercise rule behind the cash flows. It is fitted on first use, on separate paths."""
        seed = root_seed(self.policy_seed)
        paths = self._sample_paths(self.policy_paths, "sobol", seed, _POLICY)
        with single_thread():
            return self._fit_policy(*paths)

    def _fit_policy(self, states: Array, payoffs: Array) -> LongstaffSchwartzPolicy:
        estimator = self._default_estimator() if self.estimator is None else self.estimator
        return LongstaffSchwartzPolicy(estimator, min_evidence=_MIN_EVIDENCE).fit(states, payoffs)

    @functools.cached_property
    def _control(self) -> tuple[ValueFunction, Array]:
        """The value function, fitted from widely spread scenarios, and its inner points."""
        problem = Checked(self._problem_from(self.horizon))
        rng = stream(root_seed(self.policy_seed), _CONTROL)
        z = rng.standard_normal((min(self.policy_paths, _CONTROL_PATHS), self.n_outer_shocks))
        paths = draw_paths(problem, self._policy_starts(z), rng)
        values = ValueFunction(problem).fit(paths, self.estimator, rng)
        return values, inner_points(_CONTROL_POINTS, problem.n_shocks, rng)

    def _controlled_flows(self, X: Array, z: Array) -> Array:
        """Return payoff minus martingale. The last shocks of a path shift its inner points."""
        values, points = self._control
        *steps, last = np.split(z, values.problem.n_dates + 1, axis=1)
        shifts = ndtr(last)

        def draw(date: int) -> tuple[Array, Array]:
            # A different shift at each date keeps the errors of the inner means from adding up.
            return steps[date], (shifts + date * _GOLDEN) % 1

        return values.walk(X, draw, points, dual=False)[0]

    def _value_today(self, states: Array, payoffs: Array) -> Array:
        """Return samples whose mean is the value today."""
        return self._follow_policy(states, payoffs).cash

    @functools.cached_property
    def initial_value(self) -> float:
        """The value today under :attr:`policy`, from 131,072 Sobol paths."""
        n_shocks, seed = self._n_path_shocks(0.0), root_seed(self.policy_seed)
        blocks = row_blocks(_PATHS_FOR_TODAY, paths_at_once(n_shocks))
        block_shocks = shock_blocks(blocks, n_shocks, "sobol", seed, _TODAY, np.arange(n_shocks))
        flows = [
            self._value_today(*self._draw_paths(shocks, from_horizon=False))
            for shocks in block_shocks
        ]
        return float(np.concatenate(flows).mean())

    def inner(self, X: Array, z: Array) -> Array:
        """Return the payoff when :attr:`policy` exercises, discounted to the horizon."""
        if self.control:
            flows = self._controlled_flows(X, z)
        else:
            flows = self._follow_policy(*self._paths(X, self.horizon, z)).cash
        return flows / self._discount_to_horizon(X)

    def sample_paths(
        self,
        n: int,
        *,
        sampler: Sampler = "random",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> tuple[Array, Array]:
        """Draw risk-neutral paths from today, for a :class:`~sklearn_lsmc.LongstaffSchwartzPolicy`.

        Parameters
        ----------
        n : int
            The number of paths.
        sampler, random_state, n_jobs, verbose
            As in :meth:`Simulator.sample`.

        Returns
        -------
        states : ndarray of shape (n, n_dates, n_states)
            The state at each exercise date.
        payoffs : ndarray of shape (n, n_dates)
            The payoff from exercising at each date, discounted to time 0.
        """
        check_definition(self, sampler)
        n = check_integer(n, "n")
        if sampler == "sobol":
            warn_if_unbalanced(n)
        return self._sample_paths(n, sampler, root_seed(random_state), _PATHS, n_jobs, verbose)

    def prepare_for_workers(self) -> None:
        """Fit the policy once, so that the workers do not each have to fit it."""
        _ = self._control if self.control else self.policy

    def _follow_policy(self, states: Array, payoffs: Array) -> Exercises:
        return follow_rule(self.policy.continuation_models_, states.transpose(2, 0, 1), payoffs.T)

    def _sample_paths(
        self,
        n: int,
        sampler: str,
        seed: np.random.SeedSequence,
        stage: int,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> tuple[Array, Array]:
        n_shocks = self._n_path_shocks(0.0)
        n_dates, n_states, _ = self._paths(self._today, 0.0, np.zeros((1, n_shocks)))[0].shape
        limits.CELLS.check(n * n_dates * (n_states + 1), "The path set", "Draw fewer paths.")
        if stage == _POLICY:
            n_shocks = self._n_path_shocks(self.horizon) + self.n_outer_shocks
        blocks = row_blocks(n, min(paths_at_once(n_shocks), _PATHS_PER_BLOCK))
        block_shocks = shock_blocks(blocks, n_shocks, sampler, seed, stage, np.arange(n_shocks))
        tasks = ((shocks, stage == _POLICY) for shocks in block_shocks)
        results = run_tasks(
            self._draw_paths, (), tasks, len(blocks), n_jobs=n_jobs, verbose=verbose, label="Paths"
        )
        # The data of each date is contiguous in memory, because the policy reads one date at a
        # time.
        states, payoffs = np.empty((n_dates, n_states, n)), np.empty((n_dates, n))
        for rows, result in zip(blocks, results, strict=True):
            states[..., rows], payoffs[:, rows] = result
        return states.transpose(2, 0, 1), payoffs.T

    def _draw_paths(self, shocks: ShockBlock, from_horizon: bool) -> tuple[Array, Array]:
        z = shocks.draw()
        if not from_horizon:
            return self._paths_from_today(z, shocks.sobol)
        inner, outer = np.split(z, [self._n_path_shocks(self.horizon)], axis=1)
        return self._paths(self._policy_starts(outer), self.horizon, inner)
