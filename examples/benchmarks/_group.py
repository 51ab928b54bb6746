"""The life insurer as a group: with assets, a hedge, limits on two of its lines, and tax relief."""

import numpy as np
import pandas as pd
from _life_insurer import LINES, LifeInsurer, call_and_put

import sklearn_lsmc as lsmc

VAR = lsmc.ValueAtRisk(0.995, "lower")
SHOCKS = [f"z{j}" for j in range(len(LINES))]
#: The kinds of factor in each risk module.
MODULES = {
    "equity": ("equity", "property", "volatility"),
    "rates": ("rate",),
    "spreads": ("spread",),
    "life": ("lapse", "longevity"),
}
#: The kind of factor that each stress moves, and by how many standard deviations. These are about
#: a fall of 25% in equities, rates 100 basis points down and 200 up, and a rise in lapses.
STRESSES = {
    "equities -25%": ("equity", -1.5),
    "rates -100": ("rate", -1.3),
    "rates +200": ("rate", 2.6),
    "lapses up": ("lapse", 2.0),
}
#: The subsidiary's own capital, the most that the ring-fenced fund can count, and the cap on the
#: tax relief. Each of these binds in a part of the tail.
SUBSIDIARY_CAPITAL, RING_FENCE, MOST_RELIEF = 175.0, 60.0, 95.0


def shift(kind, amount):
    def move(X):
        return X + amount * X.columns.str.startswith(kind)

    return move


def market(X):
    """The quarter's move: equities fall and spreads widen."""
    return shift("spread", 0.3)(shift("equity", -0.5)(X))


class Group:
    """The functions, the model and the exact values of the group in one quarter."""

    def __init__(self, n_factors=16, quarter=0, base=None):
        self.insurer, self.size = LifeInsurer(n_factors, quarter), 1 + 0.04 * quarter
        self.names = list(self.insurer.feature_names)
        self.base = (
            pd.DataFrame([np.zeros(n_factors)], columns=self.names) if base is None else base
        )
        self.before_tax_today = self.before_tax(self.lines(self.base)).item()
        self.stresses = {name: shift(*move) for name, move in STRESSES.items()}
        self.modules = {
            module: [name for name in self.names if name.startswith(kinds)]
            for module, kinds in MODULES.items()
        }

    def known(self, X):
        equities = np.exp(0.04 + 0.18 * X["equity_1"])
        bonds = np.exp(0.025 - 0.035 * X["rate_1"] - 0.02 * np.expm1(0.4 * X["spread_1"]))
        put = call_and_put(equities, 0.85, 0.03)[1]
        return self.size * pd.DataFrame(
            {"assets": 150 * equities + 350 * bonds, "hedge": 200 * put}
        )

    def before_tax(self, lines):
        subsidiary = np.maximum(lines["with_profits"] + SUBSIDIARY_CAPITAL, 0)
        fund = np.minimum(lines["annuities"], RING_FENCE)
        return subsidiary + fund + lines["unit_linked"] + lines["assets"] + lines["hedge"]

    def total(self, lines):
        value = self.before_tax(lines)
        return value + np.clip(0.25 * (self.before_tax_today - value), 0, MOST_RELIEF)

    def lines(self, X):
        return self.insurer.exact_by_line(X).set_axis(X.index).join(self.known(X))

    def exact(self, X):
        return self.total(self.lines(X)).to_numpy()

    def capital(self, X, move=lambda X: X):
        return self.exact(move(self.base)).item() - VAR(self.exact(move(X)))

    def only(self, module, X):
        """Return the scenarios with only a module's factors moved from the base."""
        return X.assign(**self.base.iloc[0].drop(self.modules[module]))

    def paths(self, request):
        """The model, with one row per path. It returns its shocks for denoising."""
        pairs = zip(request["seed"], request["n_inner"], strict=True)
        z = np.vstack(
            [np.random.default_rng(seed).normal(size=(n, len(LINES))) for seed, n in pairs]
        )
        rows = request.loc[request.index.repeat(request["n_inner"]), self.names]
        flows = self.insurer.cash_flows(rows, z).assign(**dict(zip(SHOCKS, z.T, strict=True)))
        return flows.assign(run=rows.index, path=rows.groupby("run").cumcount().to_numpy())

    def today(self):
        """Return the arguments that describe the quarter to a study."""
        values = self.lines(self.base).iloc[0]
        return {"base": self.base, "base_value": values, "known": self.known, "total": self.total}

    def study(self, X, budget, denoised, **options):
        shocks = SHOCKS if denoised else None
        return lsmc.RiskStudy(X, VAR, budget, lines=LINES, shocks=shocks, **self.today(), **options)
