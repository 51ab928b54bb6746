"""Books with exact values, on which proxies and studies are judged. Stocks start at 100."""

import numpy as np
from scipy.special import ndtr

from sklearn_lsmc import ValueAtRisk
from sklearn_lsmc.simulators import (
    GMIBSimulator,
    HedgedBarrierSimulator,
    HestonSimulator,
    ParticipatingEndowmentSimulator,
    Simulator,
)


class StockBook(Simulator):
    """Options on equally correlated lognormal stocks. A subclass gives payoff and exact_value."""

    drift, rate, correlation = 0.07, 0.03, 0.3

    def __init__(self):
        self.sigma = np.array(self.volatilities)
        n = len(self.sigma)
        self.feature_names = tuple(f"spot_{i + 1}" for i in range(n))
        self.n_outer_shocks = self.n_inner_shocks = n
        self.root = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(n))
        self.discount = np.exp(-self.rate * self.left)
        self.spread = self.sigma * np.sqrt(self.left)

    def grow(self, spots, z, drift, time):
        shocks = z[:, : len(self.sigma)] @ self.root.T * self.sigma * np.sqrt(time)
        return spots * np.exp((drift - self.sigma**2 / 2) * time + shocks)

    def outer(self, z):
        return self.grow(100.0, z, self.drift, self.horizon)

    def inner(self, X, z):
        return self.discount * self.payoff(self.grow(X, z, self.rate, self.left))

    def d2(self, spots, strike):
        return np.log(spots / (strike * self.discount)) / self.spread - self.spread / 2

    def digital(self, spots, strike):
        return self.discount * ndtr(self.d2(spots, strike))

    def call(self, spots, strike):
        in_shares = spots * ndtr(self.d2(spots, strike) + self.spread)
        return in_shares - strike * self.digital(spots, strike)

    def put(self, spots, strike):
        return self.call(spots, strike) - spots + strike * self.discount


class KnockOutPuts(StockBook):
    """Down-and-out puts, watched continuously from the horizon on."""

    volatilities, drift, horizon, left, tail = [0.22], 0.08, 1 / 52, 1 / 12 - 1 / 52, "lower"
    #: Strike, barrier and quantity.
    positions = (100, 90, 1), (109, 98, 1), (113, 103, -1)

    def __init__(self):
        super().__init__()
        self.n_inner_shocks = 2

    def inner(self, X, z):
        start, end = X[:, 0], self.grow(X, z, self.rate, self.left)[:, 0]
        move = np.log(end / start)
        reach = np.sqrt(move**2 - 2 * self.spread**2 * np.log(ndtr(z[:, 1])))
        lowest = start * np.exp((move - reach) / 2)
        flows = [q * np.maximum(k - end, 0) * (lowest > b) for k, b, q in self.positions]
        return self.discount * sum(flows)

    def exact_value(self, X):
        spots, total = np.asarray(X)[:, 0], 0.0
        for k, b, q in self.positions:

            def between(s, k=k, b=b):
                """The put's payoff where the stock ends above the barrier."""
                below_barrier = self.discount - self.digital(s, b)
                return self.put(s, k) - self.put(s, b) - (k - b) * below_barrier

            image = (b / spots) ** (2 * self.rate / self.sigma**2 - 1) * between(b**2 / spots)
            total += q * np.where(spots > b, between(spots) - image, 0.0)
        return total


class Digitals(StockBook):
    volatilities, horizon, left, tail = [0.22, 0.30, 0.18, 0.27], 0.4, 0.03, "upper"
    amounts, strikes = np.array([6.0, 9, 4, 8]), np.array([124.0, 136, 117, 130])

    def payoff(self, spots):
        return (spots > self.strikes) @ self.amounts

    def exact_value(self, X):
        return self.digital(np.asarray(X), self.strikes) @ self.amounts


class Strangles(StockBook):
    volatilities, horizon, left, tail = [0.20, 0.25, 0.30, 0.22, 0.28], 0.2, 0.6, "upper"

    def payoff(self, spots):
        return (np.maximum(spots - 115, 0) + 1.5 * np.maximum(90 - spots, 0)).sum(axis=1)

    def exact_value(self, X):
        return (self.call(np.asarray(X), 115) + 1.5 * self.put(np.asarray(X), 90)).sum(axis=1)


class SmoothCalls(StockBook):
    """Calls near the money on twenty stocks, far from expiry."""

    volatilities, horizon, left, tail = np.linspace(0.15, 0.35, 20), 0.25, 2.0, "lower"
    strikes = np.resize([95.0, 100, 105], 20)

    def payoff(self, spots):
        return np.maximum(spots - self.strikes, 0).sum(axis=1)

    def exact_value(self, X):
        return self.call(np.asarray(X), self.strikes).sum(axis=1)


def _with_level(simulator, level=0.995):
    return simulator, ValueAtRisk(level, simulator.tail)


#: Each book's simulator and its figure.
BOOKS = {
    "GMIB": _with_level(GMIBSimulator()),
    "butterfly": _with_level(HestonSimulator("butterfly")),
    "endowment": _with_level(ParticipatingEndowmentSimulator()),
    "hedged barrier": _with_level(HedgedBarrierSimulator()),
    "knock-out puts": _with_level(KnockOutPuts(), 0.95),
    "digitals": _with_level(Digitals()),
    "strangles": _with_level(Strangles()),
    "smooth calls": _with_level(SmoothCalls()),
}


def capital(measure, values):
    """The distance from the mean value to the figure, in which errors are stated."""
    return abs(measure(values) - values.mean())
