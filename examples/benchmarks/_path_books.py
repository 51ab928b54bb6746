"""Portfolios that are valued along paths, each with exact values from a grid or a formula."""

import numpy as np
from scipy.special import ndtr


def black_put(forward, strike, deviation):
    deviation = np.maximum(deviation, 1e-12)
    d = np.log(forward / strike) / deviation + deviation / 2
    return strike * ndtr(deviation - d) - forward * ndtr(-d)


def normal_call(mean, deviation):
    t = mean / np.maximum(deviation, 1e-12)
    return mean * ndtr(t) + deviation * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)


def transition(grid, means, deviation):
    """Return a matrix that takes values on a fine grid to their means one normal step earlier."""
    density = np.exp(-(((grid - means[:, None]) / deviation) ** 2) / 2)
    return density / density.sum(axis=1, keepdims=True)


def follow(holding, payoffs, exercise_dates, physical=False):
    """Return the values along paths that stop where the payoff is positive and beats holding on."""
    stops = (payoffs > np.maximum(holding, 0)) & np.isin(range(holding.shape[1]), exercise_dates)
    has_stopped = np.cumsum(stops, axis=1) > stops
    return np.where(has_stopped, physical * payoffs, np.where(stops, payoffs, holding))


class BermudanPut:
    """A spot of 100, a volatility of 20%, and a real-world drift of 10%, over one year."""

    def __init__(self, n_dates=50, strike=100, rate=0.05):
        self.times, self.strike, self.rate = np.arange(1, n_dates + 1) / n_dates, strike, rate
        self.grid, dt = np.log(100) + np.linspace(-1.5, 1.5, 3_001), 1 / n_dates
        means = self.grid + (rate - 0.02) * dt
        step = np.exp(-rate * dt) * transition(self.grid, means, 0.2 * dt**0.5)
        self.holding = [np.zeros(len(self.grid))]
        for _ in range(n_dates - 1):
            self.holding.insert(0, step @ np.maximum(self.holding[0], strike - np.exp(self.grid)))

    def paths(self, n_paths, seed, real_world=False):
        z = np.random.default_rng(seed).normal(size=(n_paths, len(self.times)))
        return self.paths_of(z, real_world)

    def paths_of(self, z, real_world=False):
        drift = (0.10 if real_world else self.rate) - 0.02
        spots = 100 * np.exp(drift * self.times + 0.2 * self.times[0] ** 0.5 * z.cumsum(axis=1))
        payoffs, discount = np.maximum(self.strike - spots, 0), np.exp(-self.rate * self.times)
        return {"states": spots, "exercise_values": payoffs, "discount": discount, "shocks": z}

    def exact(self, paths):
        pairs = zip(np.log(paths["states"]).T, self.holding, strict=True)
        holding = np.column_stack([np.interp(x, self.grid, values) for x, values in pairs])
        return follow(holding, paths["exercise_values"], range(len(self.times)))


class BermudanSwaption:
    """ORE's test trade: a payer swaption at 2% into years 10 to 20, under Hull and White's model.

    The model is in its linear Gaussian form, whose state is a driftless normal martingale. The
    dates are the years from 1 to 20, and the legs pay yearly.
    """

    years, exercise_dates = np.arange(1, 21), range(9, 19)

    def __init__(self):
        self.variances = 0.01**2 * np.expm1(0.04 * self.years) / 0.04
        self.steps = np.sqrt(np.diff(self.variances, prepend=0))
        self.grid = np.linspace(-0.5, 0.5, 2_001)
        value, self.holding = np.zeros(len(self.grid)), [np.zeros(len(self.grid))]
        for year in range(19, 0, -1):
            value = transition(self.grid, self.grid, self.steps[year]) @ value
            self.holding.insert(0, value / self.deflated_bond(year, year, self.grid))
            value = np.maximum(value, self.deflated_swap(year, self.grid) if year >= 10 else 0)

    def deflated_bond(self, year, maturity, x):
        loading = -np.expm1(-0.02 * maturity) / 0.02
        return np.exp(-0.02 * maturity - loading * x - loading**2 * self.variances[year - 1] / 2)

    def deflated_swap(self, year, x):
        first, *later = (self.deflated_bond(year, end, x) for end in range(max(year, 10), 21))
        return first - later[-1] - 0.02 * sum(later) if later else 0 * x

    def paths(self, n_paths, seed, real_world=False):
        return self.paths_of(np.random.default_rng(seed).normal(size=(n_paths, 20)))

    def shocks_of(self, discount):
        """Return the shocks that give these discount factors. The last year's is zero."""
        years = self.years[:-1]
        logs = [np.log(self.deflated_bond(years, years, x)) for x in (0, 1)]
        x = (np.log(discount) - logs[0]) / (logs[1] - logs[0])
        return np.diff(x, axis=1, prepend=0, append=x[:, -1:]) / self.steps

    def paths_of(self, z):
        x = np.cumsum(self.steps * z, axis=1)
        discount = self.deflated_bond(self.years, self.years, x)
        swaps = np.column_stack([self.deflated_swap(year, x[:, year - 1]) for year in self.years])
        rights = {"exercise_values": swaps / discount, "exercise_dates": self.exercise_dates}
        return {"states": x, "discount": discount, "shocks": z} | rights

    def exact(self, paths):
        pairs = zip(paths["states"].T, self.holding, strict=True)
        holding = np.column_stack([np.interp(x, self.grid, values) for x, values in pairs])
        return follow(holding, paths["exercise_values"], self.exercise_dates, physical=True)


class EquityBook:
    """Quarterly puts on a geometric basket, and yearly calls on its stocks, over five years."""

    def __init__(self, n_assets=5):
        self.times, self.volatilities = np.arange(1, 21) / 4, np.linspace(0.15, 0.3, n_assets)
        correlation = 0.4 + 0.6 * np.eye(n_assets)
        self.root = self.volatilities[:, None] * np.linalg.cholesky(correlation)
        self.discount = np.exp(-0.03 * self.times)

    def paths(self, n_paths, seed, real_world=False):
        z = np.random.default_rng(seed).normal(size=(n_paths, 20, len(self.root)))
        drift = (0.06 if real_world else 0.03) - self.volatilities**2 / 2
        spots = 100 * np.exp(np.cumsum(drift / 4 + z @ self.root.T / 2, axis=1))
        flows = np.column_stack([self.payment(k, spots[:, k], 0.0) for k in range(20)])
        return {"states": spots, "cash_flows": flows, "discount": self.discount, "shocks": z}

    def payment(self, date, spots, term):
        """Return the mean of what is paid at ``date``, seen from ``term`` years before."""
        deviation = np.linalg.norm(self.root.mean(axis=0)) * term**0.5
        growth = (0.03 - np.mean(self.volatilities**2) / 2) * term + deviation**2 / 2
        paid = black_put(np.exp(np.log(spots).mean(axis=1) + growth), 95, deviation)
        if date % 4 == 3:
            forwards = spots * np.exp(0.03 * term)
            calls = black_put(forwards, 110, self.volatilities * term**0.5) + forwards - 110
            paid += calls @ np.resize([1.0, -0.5], len(self.root)) * 5 / len(self.root)
        return paid

    def exact(self, paths):
        values = np.zeros(paths["cash_flows"].shape)
        for now, later in zip(*np.triu_indices(len(self.times), 1), strict=True):
            paid = self.payment(later, paths["states"][:, now], self.times[later] - self.times[now])
            values[:, now] += paid * self.discount[later] / self.discount[now]
        return values


class SpreadBook(EquityBook):
    """Monthly spread options and digitals on eight mean-reverting prices, over two years.

    It was made up after the method had been tuned on the others.
    """

    def __init__(self):
        self.times, self.discount = np.arange(1, 25) / 12, np.exp(-0.04 * np.arange(1, 25) / 12)
        self.speeds, rng = np.linspace(0.2, 1.5, 8), np.random.default_rng(0)
        self.root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(8), range(8)))) * 0.3
        self.spreads = rng.normal(size=(4, 8)) * (rng.random((4, 8)) < 0.5)

    def paths(self, n_paths, seed, real_world=False):
        z = np.random.default_rng(seed).normal(size=(n_paths, 24, 8))
        prices = z @ self.root.T + 0.02 * real_world
        for date in range(1, 24):
            prices[:, date] += np.exp(-self.speeds / 12) * prices[:, date - 1]
        flows = np.column_stack([self.payment(k, prices[:, k], 0.0) for k in range(24)])
        return {"states": prices, "cash_flows": flows, "discount": self.discount, "shocks": z}

    def payment(self, date, prices, term):
        decays = np.exp(-np.outer(np.arange(round(12 * term)), self.speeds) / 12)
        covariance = decays.T @ decays * (self.root @ self.root.T)
        deviations = np.sqrt(np.vecdot(self.spreads @ covariance, self.spreads))
        means = prices * np.exp(-self.speeds * term) @ self.spreads.T
        paid = normal_call(means[:, :3] - 0.3, deviations[:3]) @ [1.0, 0.7, -0.8]
        return paid - (date % 6 == 5) * 3 * ndtr((means[:, 3] - 0.5) / max(deviations[3], 1e-12))


class Guarantee:
    """A fund of 100 is guaranteed to be worth that after ten years. The dates are years 0 to 10."""

    discount = np.exp(-0.02 * np.arange(11))

    def step(self, date, funds, z, drift=0.05):
        return funds * np.exp(drift - 0.02 + 0.2 * z)

    def paths(self, n_paths, seed, real_world=False):
        z = np.random.default_rng(seed).normal(size=(n_paths, 11))
        funds = np.full((n_paths, 11), 100.0)
        for year in range(1, 11):
            funds[:, year] = self.step(
                year, funds[:, year - 1], z[:, year], 0.02 + 0.03 * real_world
            )
        flows = np.maximum(100 - funds, 0) * (np.arange(11) == 10)
        return {"states": funds, "cash_flows": flows, "discount": self.discount, "shocks": z}

    def value(self, funds, years):
        term = 10 - years
        return np.exp(-0.02 * term) * black_put(funds * np.exp(0.02 * term), 100, 0.2 * term**0.5)

    def exact(self, paths):
        return self.value(paths["states"], np.arange(11)) * (np.arange(11) < 10)

    def exact_capital(self, funds):
        """The guarantee falls as the fund rises, so its 99.5% point is at the fund's 0.5% point."""
        stressed, years = self.step(None, funds[:, :9], -2.5758293), np.arange(9)
        return self.value(stressed, years + 1) - self.value(funds[:, :9], years)


class NettingSet:
    """Two swaps, an FX forward and an FX option, under Hull-White with a lognormal exchange rate.

    The dates are 40 quarters, each followed by a close-out date ten business days later. Coupons
    are settled when they are fixed. The states are the rates' factor and the exchange rate.
    """

    quarters = np.arange(1, 41) / 4
    times = np.column_stack([quarters, quarters + 0.04]).ravel()
    correlation, volatility, foreign_rate = 0.3, 0.12, 0.01

    def __init__(self):
        self.variances = 0.01**2 * np.expm1(0.06 * self.times) / 0.06
        self.steps = np.sqrt(np.diff([self.variances, self.volatility**2 * self.times], prepend=0))

    def loading(self, maturity):
        return -np.expm1(-0.03 * maturity) / 0.03

    def bond(self, date, maturity, x):
        """Return a zero-coupon bond's price times the discount factor."""
        loading = self.loading(maturity)
        return np.exp(-0.02 * maturity - loading * x - loading**2 * self.variances[date] / 2)

    def account(self, date, states):
        """Return a foreign bank account's value times the discount factor."""
        time = self.times[date]
        return states[:, 1] * np.exp(self.foreign_rate * time) * self.bond(date, time, states[:, 0])

    def step(self, date, states, z):
        fx_shock = self.correlation * z[:, 0] + np.sqrt(1 - self.correlation**2) * z[:, 1]
        of_rates, of_fx = self.steps[:, date]
        x, time = states[:, 0] + of_rates * z[:, 0], self.times[date]
        account = self.account(date - 1, states) if date else 1.0
        account = account * np.exp(of_fx * fx_shock - of_fx**2 / 2)
        return np.c_[x, account * np.exp(-self.foreign_rate * time) / self.bond(date, time, x)]

    def payment(self, date, later, states):
        """Return the value at ``date`` of what is paid at the ``later`` date."""
        x, time = states[:, 0], self.times[later]
        bond, next_bond = self.bond(date, time, x), self.bond(date, time + 0.25, x)
        paid = 100 * (bond - (1 + 0.02 / 4) * next_bond) * (time < 10)
        paid -= 150 * (bond - (1 + 0.022 / 4) * next_bond) * (time < 5)
        foreign = self.account(date, states) * np.exp(-self.foreign_rate * time)
        if time == 3:
            paid += 30 * (foreign - 1.03 * bond)
        if time == 7:
            of_rates, of_fx = self.steps[:, date + 1 : later + 1] * [[self.loading(time)], [1]]
            variance = np.sum(of_rates**2 + of_fx**2 + 2 * self.correlation * of_rates * of_fx)
            paid += 40 * black_put(foreign, 1.05 * bond, np.sqrt(variance))
        return paid / self.bond(date, self.times[date], x)

    def value(self, date, states):
        return (
            sum(self.payment(date, k, states) for k in range(date // 2 * 2 + 2, 80, 2))
            + 0 * states[:, 0]
        )

    def paths(self, n_paths, seed):
        z = np.random.default_rng(seed).normal(size=(n_paths, 80, 2))
        states, martingales = np.zeros((2, n_paths, 80, 2))
        flows, discount = np.zeros((2, n_paths, 80))
        for date, time in enumerate(self.times):
            now = states[:, date] = self.step(date, states[:, date - 1], z[:, date])
            flows[:, date] = 0 if date % 2 else self.payment(date, date, now)
            discount[:, date] = self.bond(date, time, now[:, 0])
            martingales[:, date] = np.c_[self.bond(date, 10.25, now[:, 0]), self.account(date, now)]
        drivers = {"shocks": z, "martingales": martingales}
        return {"states": states, "cash_flows": flows, "discount": discount} | drivers

    def exact(self, paths):
        return np.column_stack([self.value(date, paths["states"][:, date]) for date in range(80)])


class Straddle:
    """A straddle at 100 with a volatility of 30%. It has 25 dates, ten business days apart."""

    times = np.arange(1, 26) / 25

    def step(self, date, spots, z):
        return spots * np.exp(0.06 * z - 0.06**2 / 2)

    def paths(self, n_paths, seed):
        z = np.random.default_rng(seed).normal(size=(n_paths, 25))
        spots = 100 * np.exp(np.cumsum(0.06 * z - 0.06**2 / 2, axis=1))
        return {"states": spots, "cash_flows": np.abs(spots - 100) * (self.times == 1), "shocks": z}

    def value(self, date, spots):
        return 2 * black_put(spots, 100, 0.3 * (1 - self.times[date]) ** 0.5) + spots - 100
