"""Portfolios with exact values, on which proxies and studies are judged. Stocks start at 100."""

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


#: Each portfolio's simulator and its figure.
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


class Straddle(StockBook):
    """Feng and Song (2025). The 99% point of its value is 48.9136."""

    volatilities, drift, rate, horizon, left, tail = [0.3], 0.05, 0.02, 0.25, 1.75, "upper"

    def payoff(self, spots):
        return np.abs(spots[:, 0] - 110)

    def exact_value(self, X):
        return (self.call(np.asarray(X), 110) + self.put(np.asarray(X), 110))[:, 0]


class SavingsContract(Simulator):
    """The loss of own funds in Boumezoued and others (2025). Its 99.5% point is 252.7587."""

    feature_names, tail, n_outer_shocks, n_inner_shocks = ("log_return",), "upper", 1, 9
    rate, sigma, share, leaving = 0.05, 0.15, 0.85, 0.02

    def outer(self, z):
        return 0.08 - self.sigma**2 / 2 + self.sigma * z

    def year(self, assets, reserve, log_return, leaving):
        reserve = reserve * (1 + np.maximum(self.share * log_return, 0))
        return assets * np.exp(log_return) - leaving * reserve, (1 - leaving) * reserve

    def inner(self, X, z):
        state = self.year(1_000.0, 1_000.0, X[:, 0], self.leaving)
        for year, shocks in enumerate(z.T, start=2):
            log_return = self.rate - self.sigma**2 / 2 + self.sigma * shocks
            state = self.year(*state, log_return, 1.0 if year == 10 else self.leaving)
        return self.own_funds(1_000, 1_000, 10) - np.exp(-9 * self.rate) * state[0]

    def own_funds(self, assets, reserve, n_years):
        d = (self.rate - self.sigma**2 / 2) / self.sigma
        credit = self.share * self.sigma * (d * ndtr(d) + np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi))
        years = np.arange(1, n_years + 1)
        paid = (1 - self.leaving) ** (years - 1) * np.where(years == n_years, 1, self.leaving)
        return assets - reserve * (paid @ ((1 + credit) * np.exp(-self.rate)) ** years)

    def exact_value(self, X):
        assets, reserve = self.year(1_000.0, 1_000.0, np.asarray(X)[:, 0], self.leaving)
        return self.own_funds(1_000, 1_000, 10) - assets - reserve * self.own_funds(0, 1, 9)


class JointDigitals(StockBook):
    """Ten paid if two independent stocks both end low, and six if a third ends in a corridor."""

    volatilities, correlation, horizon, left, tail = [0.25, 0.2, 0.3], 0.0, 0.5, 0.05, "upper"

    def payoff(self, spots):
        both_low = (spots[:, 0] < 85) & (spots[:, 1] < 88)
        return 10.0 * both_low + 6.0 * ((spots[:, 2] > 105) & (spots[:, 2] < 120))

    def exact_value(self, X):
        def above(strike):
            return ndtr(self.d2(np.asarray(X), strike)).T

        both_low = (1 - above(85)[0]) * (1 - above(88)[1])
        return self.discount * (10 * both_low + 6 * (above(105)[2] - above(120)[2]))


class Exchanges(StockBook):
    """Short options to exchange one stock for another, on three pairs, half hedged."""

    volatilities, horizon, left, tail = [0.2, 0.3, 0.25, 0.35, 0.15, 0.4], 0.5, 0.25, "lower"

    def payoff(self, spots):
        gaps = spots[:, ::2] - spots[:, 1::2]
        return (gaps / 2 - np.maximum(gaps, 0)).sum(axis=1)

    def exact_value(self, X):
        a, b = np.asarray(X)[:, ::2], np.asarray(X)[:, 1::2]
        s, t = self.spread[::2], self.spread[1::2]
        spread = np.sqrt(s**2 + t**2 - 2 * self.correlation * s * t)
        d = np.log(a / b) / spread + spread / 2
        return ((a - b) / 2 - a * ndtr(d) + b * ndtr(d - spread)).sum(axis=1)


class Pocket(StockBook):
    """A mild long position, and a short butterfly whose loss lies far from the other's."""

    volatilities, horizon, left, tail = [0.2, 0.25], 1.0, 0.01, "lower"

    def payoff(self, spots):
        return 0.1 * spots[:, 0] - 2 * np.maximum(6 - np.abs(spots[:, 1] - 140), 0)

    def exact_value(self, X):
        X = np.asarray(X)
        butterfly = self.call(X, 134) - 2 * self.call(X, 140) + self.call(X, 146)
        return 0.1 * X[:, 0] - 2 * butterfly[:, 1]


#: Portfolios whose large losses lie in small or separate regions.
MORE_BOOKS = {
    "joint digitals": _with_level(JointDigitals()),
    "exchanges": _with_level(Exchanges()),
    "pocket": _with_level(Pocket()),
}


class NarrowDip(KnockOutPuts):
    """Knock-out puts whose value has a kink at the bottom of a dip, just beyond the VaR."""

    volatilities = (0.20,)
    positions = (101, 91, 1), (110, 100, 1), (114.5, 104.3, -1)


class HeavyNoise(Simulator):
    """A call so long that a few rare paths carry much of its value."""

    feature_names, tail, n_outer_shocks, n_inner_shocks = ("spot", "volatility"), "upper", 2, 1
    volatility, rate, years, strike = 0.35, 0.03, 20.0, 150.0

    def outer(self, z):
        return np.array([100.0, self.volatility]) * np.exp(z * [0.25, 0.1])

    def inner(self, X, z):
        spread = X[:, 1] * np.sqrt(self.years)
        deflated = X[:, 0] * np.exp(spread * z[:, 0] - spread**2 / 2)
        return np.maximum(deflated - self.strike * np.exp(-self.rate * self.years), 0)

    def exact_value(self, X):
        spot, volatility = np.asarray(X).T
        spread = volatility * np.sqrt(self.years)
        strike = self.strike * np.exp(-self.rate * self.years)
        d = np.log(spot / strike) / spread + spread / 2
        return spot * ndtr(d) - strike * ndtr(d - spread)


#: Portfolios on which an interval is easily too narrow.
HARD_BOOKS = {
    "narrow dip": _with_level(NarrowDip(), 0.95),
    "heavy noise": _with_level(HeavyNoise()),
}


class SecondDip(KnockOutPuts):
    volatilities = (0.25,)
    positions = (100, 88, 1), (111, 99, 1), (117, 105.5, -1)


class FarCall(HeavyNoise):
    volatility, rate, years, strike = 0.28, 0.02, 30.0, 300.0


#: Portfolios that were made up after the methods had been tuned.
FRESH_BOOKS = {
    "second dip": _with_level(SecondDip(), 0.95),
    "far call": _with_level(FarCall(), 0.99),
}


class BasketAndSpreads(StockBook):
    """Short puts on the geometric mean of eight stocks, and call spreads on two of them."""

    volatilities, horizon, left, tail = np.linspace(0.18, 0.39, 8), 0.5, 0.2, "lower"

    def payoff(self, spots):
        basket = np.exp(np.log(spots).mean(axis=1))
        return np.clip(spots[:, :2] - 100, 0, 15).sum(axis=1) - 4 * np.maximum(95 - basket, 0)

    def exact_value(self, X):
        X = np.asarray(X)
        spread = np.linalg.norm(self.spread @ self.root) / len(self.sigma)
        centre = (np.log(X / self.discount) - self.spread**2 / 2).mean(axis=1)
        d = (np.log(95) - centre) / spread
        put = self.discount * (95 * ndtr(d) - np.exp(centre + spread**2 / 2) * ndtr(d - spread))
        return (self.call(X, 100) - self.call(X, 115))[:, :2].sum(axis=1) - 4 * put


class TwentyOptions(StockBook):
    """Cheridito, Ery and Wüthrich (2020). The value has a mean of 94.344 and a VaR of 110.25."""

    volatilities, drift = np.tile(np.arange(16, 26), 2) / 100, np.tile(np.arange(7, 17), 2) / 200
    rate, horizon, left, tail = 0.01, 1 / 52, 1 / 3 - 1 / 52, "upper"
    is_call = np.arange(20) < 10

    def payoff(self, spots):
        return np.maximum(np.where(self.is_call, spots - 100, 100 - spots), 0).sum(axis=1)

    def exact_value(self, X):
        X = np.asarray(X)
        return np.where(self.is_call, self.call(X, 100), self.put(X, 100)).sum(axis=1)


class WithProfitsFund(Simulator):
    """The shareholders' cash flows from a with-profits fund over 30 years. It has no formula.

    Each year has a shock to equities, to the short rate and to property. The bonus depends on the
    fund's buffer, and policyholders lapse more when it falls behind the market's rate.
    """

    feature_names, tail, years = ("equity", "rate", "volatility", "lapse"), "lower", 30
    n_outer_shocks, n_inner_shocks = 4, 3 * years

    def outer(self, z):
        return z

    def inner(self, X, z):
        return self.project(X, z)[0]

    def project(self, X, z):
        """Return each path's cash flow, and its martingale tests after 10, 20 and 30 years."""
        assets, reserve = 110 * (0.7 + 0.3 * np.exp(0.18 * X[:, 0])), np.full(len(X), 100.0)
        rate, volatility = 0.025 + 0.007 * X[:, 1], 0.18 * np.exp(0.2 * X[:, 2])
        deflator, indices, value, tests = 1.0, np.ones((2, len(X))), 0.0, []
        for year in range(self.years):
            equity, move, estate = z[:, 3 * year : 3 * year + 3].T
            excess = np.exp([volatility * equity - volatility**2 / 2, 0.1 * estate - 0.005])
            bonds = np.exp(-0.03 * move - 0.03**2 / 2)
            assets = assets * np.exp(rate) * (0.25 * excess[0] + 0.1 * excess[1] + 0.65 * bonds)
            deflator, indices = deflator * np.exp(-rate), indices * excess
            bonus = np.maximum(0.01, 0.25 * (assets / reserve - 1.08))
            lapses = 0.04 * np.exp(0.25 * X[:, 3]) * (1 + np.clip(25 * (rate - bonus), -0.5, 2))
            lapses = 1.0 if year == self.years - 1 else np.minimum(lapses, 0.5)
            dividend, reserve = 0.1 * (bonus - 0.01) * reserve, reserve * (1 + bonus)
            assets, reserve = assets - dividend - lapses * reserve, reserve * (1 - lapses)
            injection = np.maximum(reserve - assets, 0)
            assets, value = assets + injection, value + deflator * (dividend - injection)
            rate = rate + 0.1 * (0.025 - rate) + 0.006 * move
            if year % 10 == 9:
                tests.extend(indices - 1)
        return value + 0.1 * deflator * assets, np.column_stack(tests)


#: Portfolios with many shocks.
LONG_BOOKS = {"twenty options": _with_level(TwentyOptions())}
