"""A life insurer with three lines of business, any number of factors, and exact values."""

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, ndtr, ndtri, stdtr

from sklearn_lsmc.simulators import Simulator

LINES = "with_profits", "annuities", "unit_linked"
#: The kinds of factor, in the order in which they repeat. The first eight cover every kind.
PATTERN = (
    *("equity", "rate", "spread", "volatility", "lapse", "longevity", "property", "equity"),
    *("spread", "equity", "rate", "spread", "equity", "property", "spread", "rate"),
)
#: Each kind's correlation with the market as a whole. Spreads and volatilities rise as it falls.
MARKET_LOADINGS = {
    "equity": 0.7,
    "property": 0.5,
    "rate": 0.3,
    "spread": -0.6,
    "volatility": -0.5,
    "lapse": -0.2,
    "longevity": 0.0,
}
#: The share of a factor's remaining variance that it has in common with the others of its kind.
SHARED_IN_KIND = 0.3
DEGREES_OF_FREEDOM = 5
#: The correlations of the three lines' asset indices after the horizon.
INDEX_CORRELATIONS = (1.0, 0.4, 0.8), (0.4, 1.0, 0.2), (0.8, 0.2, 1.0)


def call_and_put(spot, strike, deviation):
    """Return Black-Scholes prices, given the discounted strike and the log index's deviation."""
    d = np.log(spot / strike) / deviation + deviation / 2
    call = spot * ndtr(d) - strike * ndtr(d - deviation)
    return call, call - spot + strike


class LifeInsurer(Simulator):
    """Own funds after one year, from with-profits, annuity and unit-linked business.

    The factors have standard normal margins and a Student copula. Each line sees each kind of
    factor through its own weighted average, in which the k-th largest weight is 1 / k**1.5.

    Each line is a holding of its own lognormal asset index, plus calls and puts on that index,
    less a fixed liability. In each later ``quarter``, the guarantees, the asset mix and the volumes
    are a few percent different, while the factors and their distribution stay the same.
    """

    tail, n_inner_shocks = "lower", len(LINES)

    def __init__(self, n_factors=16, quarter=0):
        if n_factors < len(MARKET_LOADINGS):
            raise ValueError(f"n_factors must be at least {len(MARKET_LOADINGS)}; got {n_factors}.")
        kinds = np.resize(PATTERN, n_factors)
        self.feature_names = tuple(
            f"{kind}_{np.sum(kinds[: j + 1] == kind)}" for j, kind in enumerate(kinds)
        )
        self.n_outer_shocks = n_factors + 1

        loadings = np.array([MARKET_LOADINGS[kind] for kind in kinds])
        rest = np.sqrt(1 - loadings**2)
        correlation = np.outer(loadings, loadings)
        correlation += SHARED_IN_KIND * np.outer(rest, rest) * (kinds[:, None] == kinds)
        np.fill_diagonal(correlation, 1.0)
        self.root = np.linalg.cholesky(correlation)
        self.index_root = np.linalg.cholesky(INDEX_CORRELATIONS)

        rng = np.random.default_rng(0)
        self.averages = {line: {} for line in LINES}
        for averages in self.averages.values():
            for kind in MARKET_LOADINGS:
                weights = np.zeros(n_factors)
                weights[kinds == kind] = (1 + rng.permutation(np.sum(kinds == kind))) ** -1.5
                averages[kind] = weights / np.sqrt(weights @ correlation @ weights)

        self.volumes = np.array([1_000.0, 800.0, 600.0]) + quarter * np.array([-20, 30, 30])
        self.guarantees = 1.0 + 0.03 * quarter, 0.9 - 0.02 * quarter
        self.equity_shares = 0.3 - 0.02 * quarter, 0.75 + 0.02 * quarter

    def outer(self, z):
        chi_square = 2 * gammainccinv(DEGREES_OF_FREEDOM / 2, ndtr(z[:, -1:]))
        student = z[:, :-1] @ self.root.T / np.sqrt(chi_square / DEGREES_OF_FREEDOM)
        # Working in the lower tail keeps the digits of extreme scenarios.
        return -np.sign(student) * ndtri(stdtr(DEGREES_OF_FREEDOM, -np.abs(student)))

    def inner(self, X, z):
        return self.cash_flows(X, z).sum(axis=1).to_numpy()

    def exact_value(self, X):
        return self.exact_by_line(X).sum(axis=1).to_numpy()

    def exact_by_line(self, X):
        """Return the exact value of each line, with one row per scenario."""
        values = {}
        for line, (assets, strike, deviation, held) in self.positions(X).items():
            call, put = call_and_put(assets, strike, deviation)
            values[line] = sum(
                n * part for n, part in zip(held, (assets, call, put, strike), strict=True)
            )
        return pd.DataFrame(values)

    def cash_flows(self, X, z):
        """Return each line's discounted cash flow on one path per row of normal shocks ``z``."""
        flows, indices = {}, 1 + self.martingale_tests(X, z)
        for line, (assets, strike, _, held) in self.positions(X).items():
            final = assets * indices[f"{line}_index"].to_numpy()
            parts = final, np.maximum(final - strike, 0), np.maximum(strike - final, 0), strike
            flows[line] = sum(n * part for n, part in zip(held, parts, strict=True))
        return pd.DataFrame(flows)

    def martingale_tests(self, X, z):
        """Return each deflated index less one on the same paths. Its mean is zero."""
        shocks = dict(zip(LINES, self.index_root @ z.T, strict=True))
        return pd.DataFrame(
            {
                f"{line}_index": np.expm1(deviation * shocks[line] - deviation**2 / 2)
                for line, (_, _, deviation, _) in self.positions(X).items()
            }
        )

    def positions(self, X):
        """Return each line's assets, discounted guarantee, log deviation and holdings.

        The holdings are those of the assets, a call, a put and the guarantee, in that order.
        """
        X = np.asarray(X)
        return {
            line: getattr(self, line)({kind: X @ w for kind, w in self.averages[line].items()})
            for line in LINES
        }

    def with_profits(self, moves):
        """Shareholders get a tenth of the surplus after ten years, and make up any shortfall."""
        term, volume, equity_share = 10, self.volumes[0], self.equity_shares[0]
        fund = equity_share * equities(moves) + 0.1 * np.exp(0.03 + 0.12 * moves["property"])
        fund += (0.9 - equity_share) * bonds(moves, duration=7, credit_share=0.5)
        guarantee = self.guarantees[0] * np.exp((0.01 - interest_rate(moves)) * term)
        deviation = 0.08 * np.exp(0.2 * moves["volatility"]) * np.sqrt(term)
        staying = np.exp(-0.08 * moves["lapse"])
        return volume * fund, volume * guarantee, deviation, (0, 0.1 * staying, -staying, 0)

    def annuities(self, moves):
        """Corporate bonds back thirty years of payments, which last longer than the bonds."""
        years = np.arange(1, 31)
        hazard = 0.02 * np.exp(-0.1 * moves["longevity"])
        cumulative_hazard = np.outer(hazard, np.expm1(0.1 * years) / 0.1)
        payments = np.exp(-cumulative_hazard - np.outer(interest_rate(moves), years)).sum(axis=1)
        assets = self.volumes[1] * bonds(moves, duration=7, credit_share=0.6)
        deviation = np.full(len(assets), 0.03 * np.sqrt(10))
        return assets, 0.075 * self.volumes[1] * payments, deviation, (1, 0, 0, -1)

    def unit_linked(self, moves):
        """Fees take a share of the fund, and what is left is guaranteed after eight years."""
        term, volume, equity_share = 8, self.volumes[2], self.equity_shares[1]
        fund = equity_share * equities(moves)
        fund += (1 - equity_share) * bonds(moves, duration=5, credit_share=0.5)
        after_fees = np.exp(-0.015 * term)
        guarantee = self.guarantees[1] * np.exp(-interest_rate(moves) * term)
        deviation = 0.15 * np.exp(0.2 * moves["volatility"]) * np.sqrt(term)
        staying = np.exp(-0.12 * moves["lapse"])
        held = staying * (1 / after_fees - 1), 0, -staying, 0
        return volume * fund * after_fees, volume * guarantee, deviation, held


def lines_model(insurer, respects_seeds=True, by_line=True):
    """Return the insurer as a user's model, with one row of results per run."""

    def model(request):
        seeds, counts = request["seed"] + (not respects_seeds), request["n_inner"]
        pairs = zip(seeds, counts, strict=True)
        z = np.vstack(
            [np.random.default_rng(seed).normal(size=(n, len(LINES))) for seed, n in pairs]
        )
        rows = request.loc[request.index.repeat(counts), list(insurer.feature_names)]
        means = insurer.cash_flows(rows, z).set_axis(rows.index).groupby("run").mean()
        return means if by_line else means.sum(axis=1)

    return model


def interest_rate(moves):
    return 0.025 + 0.007 * moves["rate"]


def equities(moves):
    return np.exp(0.04 + 0.18 * moves["equity"])


def bonds(moves, duration, credit_share):
    """Return the growth of a bond portfolio. Credit spreads are lognormal, and start at 1.2%."""
    widening = 0.012 * np.expm1(0.4 * moves["spread"])
    return np.exp(0.025 - duration * (0.007 * moves["rate"] + credit_share * widening))
