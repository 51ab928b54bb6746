"""Random portfolios with exact values, on which methods are tuned and judged.

Each position is an option or a default on an index of a few factors. The index moves normally
after the horizon, so every price has a closed form. A portfolio is also a ``Simulator``.

Tune on the seeds below 100 and from 1,000 up. The seeds from 100 to 399 are kept for publishing.
"""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from sklearn_lsmc import ValueAtRisk
from sklearn_lsmc.simulators import Simulator

#: Each turns a standard normal number into a factor with a spread of about one.
MARGINALS = {
    "normal": lambda u: u,
    "lognormal": lambda u: (np.exp(0.35 * u) - 1) / 0.35,
    "student": lambda u: stats.t.ppf(ndtr(u).clip(1e-12, 1 - 1e-12), 4) / 1.3,
    "uniform": lambda u: 3.4 * (ndtr(u) - 0.5),
    "rating": lambda u: np.round(1.5 * u).clip(-3, 3) / 1.5,
    "flag": lambda u: 3.0 * (u > 1.9),
}


def call(mean, spread):
    """E max(mean + spread Z, 0)."""
    return mean * ndtr(mean / spread) + spread * stats.norm.pdf(mean / spread)


def black(mean, spread):
    """E max(exp(mean + spread Z) - 1, 0)."""
    return np.exp(mean + spread**2 / 2) * ndtr(mean / spread + spread) - ndtr(mean / spread)


#: Each kind has a payoff in the final index less the strike, its expectation, and ranges for the
#: strike and the spread.
POSITIONS = {
    "forward": (lambda t: t, lambda m, s: m, (0, 0), (0.5, 3)),
    "call": (lambda t: np.maximum(t, 0), call, (-1, 2), (0.4, 3)),
    "straddle": (np.abs, lambda m, s: 2 * call(m, s) - m, (-1, 1), (0.4, 2)),
    "spread": (
        lambda t: 2 * t.clip(0, 1),
        lambda m, s: 2 * (call(m, s) - call(m - 1, s)),
        (-1, 2),
        (0.3, 2),
    ),
    "butterfly": (
        lambda t: 3 * np.maximum(1 - np.abs(t), 0),
        lambda m, s: 3 * (call(m + 1, s) - 2 * call(m, s) + call(m - 1, s)),
        (-1, 1.5),
        (0.2, 1),
    ),
    "digital": (lambda t: 2.0 * (t > 0), lambda m, s: 2 * ndtr(m / s), (-1, 2.3), (0.15, 1)),
    "skewed call": (
        lambda t: 3 * np.maximum(np.expm1(0.3 * t), 0),
        lambda m, s: 3 * black(0.3 * m, 0.3 * s),
        (-1, 2),
        (1, 3.5),
    ),
    "far put": (lambda t: 15 * np.maximum(t, 0), lambda m, s: 15 * call(m, s), (3, 4), (0.8, 1.4)),
    "default": (lambda t: 20.0 * (t > 0), lambda m, s: 20 * ndtr(m / s), (3, 3.8), (0.7, 1.3)),
}


class RandomPortfolio(Simulator):
    """Up to ten positions in up to four lines, on 1 to 30 factors, with a design to fit on."""

    marginals, positions = MARGINALS, POSITIONS

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng([7, seed])
        d = int(rng.choice([1, 2, 3, 5, 8, 13, 20, 30]))
        n = int(rng.integers(1, min(2 * d, 10) + 1))
        names = list(self.marginals)
        chances = np.r_[6.0, 3, np.ones(len(names) - 2)]
        self.kinds = [rng.choice(names[:3]), *rng.choice(names, d - 1, p=chances / chances.sum())]
        self.loading = rng.uniform(0, rng.choice([0.1, 0.6, 0.95]), d)
        self.unit, self.origin = 10.0 ** rng.uniform(-3, 3, d), rng.choice([0, 5], d)
        self.index = np.zeros((n, d))
        for k, row in enumerate(self.index):
            used = (
                rng.choice(d, rng.integers(1, min(d, 6) + 1), replace=False)
                if k
                else [0, *rng.permutation(d)[: rng.integers(3)]]
            )
            row[used] = rng.choice([-1, 1], len(used)) * rng.uniform(0.3, 1, len(used))
        self.types = rng.choice(list(self.positions), n)
        self.strike, self.spread = np.array(
            [[rng.uniform(*each) for each in self.positions[kind][2:]] for kind in self.types]
        ).T
        self.size = rng.choice([1, 1, -1], n) * rng.lognormal(0, 0.5, n)
        self.size[0] = abs(self.size[0])
        self.currency = np.where(rng.random(n) < 0.25, rng.integers(d, size=n), -1)
        self.line = np.unique(rng.integers(4, size=n), return_inverse=True)[1]
        self.shared_noise, self.sign = rng.uniform(0, 0.8), rng.choice([1, -1])
        self.level_of_value, self.value_unit = rng.choice([0, 0, 100]), 10.0 ** rng.integers(0, 7)
        self.n_rows, self.n_paths = (
            int(rng.choice([2_048, 8_192, 16_384])),
            int(rng.choice([1, 2, 10, 100])),
        )
        self.design = rng.choice(["real-world", "real-world", "wide", "box"])
        self.feature_names, self.n_outer_shocks, self.n_inner_shocks = (
            tuple(f"x{j}" for j in range(d)),
            d + 1,
            n + 1,
        )
        self.tail = "upper" if self.sign > 0 else "lower"
        self.measure = ValueAtRisk(float(rng.choice([0.99, 0.995])), self.tail)
        self.index /= (
            (self._standard(self.outer(rng.normal(size=(4000, d + 1)))) @ self.index.T)
            .std(axis=0)
            .clip(0.5)[:, None]
        )

    def _factors(self, u):
        return self.unit * (
            self.origin
            + np.column_stack(
                [self.marginals[kind](each) for kind, each in zip(self.kinds, u.T, strict=True)]
            )
        )

    def _standard(self, X):
        return np.asarray(X) / self.unit - self.origin

    def _by_line(self, X, amounts):
        rates = np.where(
            self.currency < 0, 1, np.exp(0.4 * np.tanh(self._standard(X)[:, self.currency] / 2))
        )
        lines = (
            self.sign
            * (self.size * rates * np.column_stack(amounts))
            @ np.eye(self.line.max() + 1)[self.line]
        )
        return self.value_unit * (lines + self.level_of_value)

    def _means(self, X):
        return (self._standard(X) @ self.index.T).clip(-8, 8) - self.strike

    def outer(self, z):
        return self._factors(self.loading * z[:, :1] + np.sqrt(1 - self.loading**2) * z[:, 1:])

    def inner_lines(self, X, z):
        final = self._means(X) + self.spread * (
            self.shared_noise * z[:, :1] + np.sqrt(1 - self.shared_noise**2) * z[:, 1:]
        )
        return self._by_line(
            X, [self.positions[kind][0](t) for kind, t in zip(self.types, final.T, strict=True)]
        )

    def exact_lines(self, X):
        return self._by_line(
            X,
            [
                self.positions[kind][1](m, s)
                for kind, m, s in zip(self.types, self._means(X).T, self.spread, strict=True)
            ],
        )

    def inner(self, X, z):
        return self.inner_lines(X, z).sum(axis=1)

    def exact_value(self, X):
        return self.exact_lines(X).sum(axis=1)

    def real_world(self, n=20_000):
        return self.outer(
            np.random.default_rng([8, self.seed]).normal(size=(n, self.n_outer_shocks))
        )

    def fitting_data(self, repeat=0):
        """Return the fitting scenarios, and each line's mean over ``n_paths`` paths."""
        rng = np.random.default_rng([9, self.seed, repeat])
        if self.design == "box":
            X = self._factors(
                7 * stats.qmc.Sobol(len(self.kinds), rng=rng).random(self.n_rows) - 3.5
            )
        else:
            X = self.outer(
                (1.4 if self.design == "wide" else 1)
                * rng.normal(size=(self.n_rows, self.n_outer_shocks))
            )
        return X, np.mean(
            [
                self.inner_lines(X, rng.normal(size=(len(X), self.n_inner_shocks)))
                for _ in range(self.n_paths)
            ],
            axis=0,
        )

    def __repr__(self):
        return (
            f"{type(self).__name__}({self.seed}): {len(self.kinds)} factors, {self.design} design, "
            f"{self.n_rows} rows of {self.n_paths} paths, {', '.join(self.types)}"
        )


class HarderPortfolio(RandomPortfolio):
    """A portfolio with kinds that no method was tuned on.

    Its factors may have Pareto tails, and its positions may be knocked out. It also has a digital
    on the worse of two factors, which is not a function of any one index.
    """

    marginals = MARGINALS | {"pareto": lambda u: ndtr(-u).clip(1e-12) ** (-1 / 2.5) - 5 / 3}
    positions = POSITIONS | {
        "knock-out": (
            lambda t: 3 * t * ((t > 0) & (t < 1.5)),
            lambda m, s: 3 * (call(m, s) - call(m - 1.5, s) - 1.5 * ndtr((m - 1.5) / s)),
            (-1, 1.5),
            (0.2, 1),
        )
    }

    def __init__(self, seed):
        super().__init__(seed)
        self.n_inner_shocks += 2

    def _distances(self, X):
        """Return how far the first and the last factor lie above the digital's strike."""
        return (self._standard(X)[:, [0, -1]] + 1.5) / 0.5

    def _in_first_line(self, amounts):
        return np.outer(2 * self.sign * self.value_unit * amounts, np.eye(1, self.line.max() + 1))

    def inner_lines(self, X, z):
        is_paid = (self._distances(X) + z[:, -2:]).min(axis=1) < 0
        return super().inner_lines(X, z[:, :-2]) + self._in_first_line(is_paid)

    def exact_lines(self, X):
        chance = 1 - ndtr(self._distances(X)).prod(axis=1)
        return super().exact_lines(X) + self._in_first_line(chance)
