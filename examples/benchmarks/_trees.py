"""Bermudan options on one stock by a binomial tree: the reference for rules and bounds."""

import numpy as np


def tree_values(option, n_steps=4_000):
    """Return the Bermudan and the European value of a one-stock ``BermudanOptionSimulator``.

    The mean of two neighbouring trees cancels most of a tree's odd-even error.
    """
    steps = n_steps // option.n_dates
    return np.mean([_tree(option, steps + extra) for extra in (0, 1)], axis=0)


def _tree(option, steps_a_date):
    n, sign = option.n_dates * steps_a_date, -1 if option.payoff == "put" else 1
    span, strikes = option.maturity / n, np.broadcast_to(option.strike, option.n_dates)
    move, growth = option.volatility * np.sqrt(span), (option.rate - option.dividend) * span
    up = 1 / (1 + np.exp(move))

    def payoffs(step):
        spots = option.spot * np.exp(growth * step + move * np.arange(-step, step + 1, 2))
        return np.maximum(sign * (spots - strikes[step // steps_a_date - 1]), 0)

    values = np.array([payoffs(n)] * 2)
    for step in range(n - 1, -1, -1):
        values = np.exp(-option.rate * span) * (up * values[:, 1:] + (1 - up) * values[:, :-1])
        if step and step % steps_a_date == 0:
            values[0] = np.maximum(values[0], payoffs(step))
    return values[:, 0]
