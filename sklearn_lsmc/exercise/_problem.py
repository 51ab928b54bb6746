"""The base class of optimal stopping problems, and a wrapper that checks their results."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils import limits
from .._utils.typing import Array
from .._validation.parameters import check_integer, check_numbers
from .._validation.paths import check_result


class StoppingProblem(ABC):
    """Base class for an optimal stopping problem, to be priced by :func:`price_bounds`.

    A subclass defines the three attributes below, how a Markov state moves from one date to the
    next (:meth:`step`), and the payoff from stopping (:meth:`exercise_value`). The holder may stop
    at any date, or never stop and receive nothing. Date 0 is the first exercise date after today.
    The methods must not modify their arguments.

    Attributes
    ----------
    initial_state : array-like of shape (n_state_variables,)
        The state today.
    n_dates : int
        The number of exercise dates.
    n_step_shocks : int
        The number of independent standard normal shocks per step. Use the first shocks for what
        matters most.

    Examples
    --------
    >>> class Put(StoppingProblem):
    ...     initial_state, n_dates, n_step_shocks = [36.0], 4, 1
    ...
    ...     def step(self, date, states, z):
    ...         return states * np.exp(0.01 + 0.1 * z)
    ...
    ...     def exercise_value(self, date, states):
    ...         return np.exp(-0.015 * (date + 1)) * (40 - states[:, 0])
    >>> from sklearn_lsmc.exercise import price_bounds
    >>> round(price_bounds(Put(), n_paths=4_096, random_state=0).lower.value, 2)
    4.36
    """

    if TYPE_CHECKING:
        # A problem may define each as an attribute or as a property.
        initial_state: Any
        n_dates: Any
        n_step_shocks: Any

    @abstractmethod
    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the states at ``date``, under the pricing measure.

        Parameters
        ----------
        date : int
            From 0 to ``n_dates - 1``.
        states : ndarray of shape (n_paths, n_state_variables)
            The states one date earlier, or today.
        z : ndarray of shape (n_paths, n_step_shocks)
            The shocks.

        Returns
        -------
        ndarray of shape (n_paths, n_state_variables)
            The new states.
        """

    @abstractmethod
    def exercise_value(self, date: int, states: Array) -> Array:
        """Return what stopping at ``date`` pays, discounted to today.

        Parameters
        ----------
        date : int
            From 0 to ``n_dates - 1``.
        states : ndarray of shape (n_paths, n_state_variables)
            The states at that date. If discounting is stochastic, they must include the discount
            factor.

        Returns
        -------
        ndarray of shape (n_paths,)
            The payoffs.
        """

    def features(self, date: int, states: Array) -> Array:
        """Return the features on which the continuation value is regressed.

        By default, they are the states themselves.

        Parameters
        ----------
        date, states
            As in :meth:`exercise_value`.

        Returns
        -------
        ndarray of shape (n_paths, n_features)
            The features, with the most important first. If several assets are interchangeable, sort
            their prices.
        """
        return states


class Checked:
    """A wrapper that checks every result of a problem. Its errors name the method and the date."""

    def __init__(self, problem: Any) -> None:
        if not isinstance(problem, StoppingProblem):
            raise ValueError(
                "problem must be a StoppingProblem instance, a BermudanOptionSimulator or a "
                f"SwaptionSimulator; got {problem!r}."
            )
        for name in ("initial_state", "n_dates", "n_step_shocks"):
            if not hasattr(problem, name):
                raise TypeError(f"{type(problem).__name__} must define the attribute {name}.")
        self.problem = problem
        self.initial_state = check_numbers(np.atleast_1d(problem.initial_state), "initial_state")
        self.n_dates = check_integer(problem.n_dates, "n_dates")
        self.n_shocks = check_integer(problem.n_step_shocks, "n_step_shocks")
        limits.TIME_STEPS.check(self.n_dates, "The problem", "Lower n_dates.")

    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the next states. The problem may overwrite ``states``, so pass it a copy."""
        return self._checked("step", date, self.problem.step(date, states, z), states.shape)

    def payoffs(self, date: int, states: Array) -> Array:
        """Return the payoff from stopping, floored at zero as the holder need not exercise."""
        result = self.problem.exercise_value(date, _read_only(states))
        return np.maximum(self._checked("exercise_value", date, result, (len(states),)), 0.0)

    def features(self, date: int, states: Array) -> Array:
        """Return the features."""
        result = self.problem.features(date, _read_only(states))
        width = np.shape(result)[1] if np.ndim(result) == 2 else 0
        return self._checked("features", date, result, (len(states), max(width, 1)))

    def _checked(self, method: str, date: int, result: Any, shape: tuple[int, ...]) -> Array:
        return check_result(result, shape, f"{type(self.problem).__name__}.{method}", date)


def _read_only(states: Array) -> Array:
    view = states.view()
    view.flags.writeable = False
    return view
