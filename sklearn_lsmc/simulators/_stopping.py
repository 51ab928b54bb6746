"""The built-in products with early exercise, as stopping problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from ..exercise import StoppingProblem
from ._models.forward_rates import Step, bond_prices, evolve


@dataclass(eq=False)
class OptionProblem(StoppingProblem):
    """A put on the mean, or a call on the maximum, of lognormal stocks. The state is the spots."""

    initial_state: Array
    is_put: bool
    #: The length of the step to each date, and each date's strike and discount factor.
    spans: Array
    strikes: Array
    discounts: Array
    log_drift: Array
    root: Array
    is_exchangeable: bool

    def __post_init__(self) -> None:
        self.n_dates, self.n_step_shocks = len(self.spans), len(self.root)

    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the spots. They are stored stock by stock, which speeds up later operations."""
        root = self.root * np.sqrt(self.spans[date])
        growth = root * z.T if len(root) == 1 else root @ z.T
        growth += self.spans[date] * self.log_drift[:, None]
        np.exp(growth, out=growth)
        growth *= states.T
        return growth.T

    def exercise_value(self, date: int, states: Array) -> Array:
        """Return the discounted payoff."""
        strike = self.strikes[date]
        gain = strike - states.mean(axis=1) if self.is_put else states.max(axis=1) - strike
        return self.discounts[date] * gain

    def features(self, date: int, states: Array) -> Array:
        """Return the main features (the mean or the two highest spots), and then the spots."""
        if states.shape[1] == 1:
            return states
        ranked = np.sort(np.ascontiguousarray(states), axis=1)[:, ::-1]
        spots = ranked if self.is_exchangeable else states
        if self.is_put:
            return np.column_stack([states.mean(axis=1), spots[:, :-1]])
        return spots if self.is_exchangeable else np.column_stack([ranked[:, :2], spots])


@dataclass(eq=False)
class SwaptionProblem(StoppingProblem):
    """A swaption. The state is the forward rates, including those that are already fixed."""

    initial_state: Array
    years: Array
    #: For each date, the time steps that lead to it from the date before.
    steps: list[list[Step]]
    #: The swap's value to the holder, as a function of the bond prices.
    swap: Callable[[Array], Array]

    @classmethod
    def over(
        cls, today: Array, years: Array, steps: list[Step], swap: Callable[[Array], Array]
    ) -> "SwaptionProblem":
        """Group a path's time steps by exercise date, and number each date's shocks from zero."""
        by_date = []
        for date in range(len(years)):
            date_steps = [step for step in steps if np.searchsorted(years, step.end - 1e-9) == date]
            used = np.sort(np.concatenate([step.columns for step in date_steps]))
            by_date.append(
                [s._replace(columns=np.searchsorted(used, s.columns)) for s in date_steps]
            )
        return cls(today, years, by_date, swap)

    def __post_init__(self) -> None:
        self.n_dates = len(self.years)
        self.n_step_shocks = max(
            sum(len(step.columns) for step in date_steps) for date_steps in self.steps
        )

    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the forward rates."""
        forwards = np.array(states.T, order="C")
        for _ in evolve(forwards, self.steps[date], z):
            pass
        return forwards.T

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
