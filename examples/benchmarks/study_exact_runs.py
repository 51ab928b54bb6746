"""Studies of a few hundred exact runs on a hundred or more factors.

This is how a firm without inner simulation uses a study. Each run has scenarios of its own. Its
error is against the exact 99.5% VaR on those scenarios, in percent of capital, so its interval is
the one from the source "proxy" alone. With every other seed, the model reports a standard error of
zero. With the rest, the study has to find out that the model is exact.
"""

import warnings

import numpy as np
import pandas as pd
from _books import capital
from _common import SEEDS, rmse, show, timed
from _life_insurer import LifeInsurer, call_and_put
from joblib import Parallel, delayed
from scipy.special import ndtr

from sklearn_lsmc import RiskStudy, ValueAtRisk

N_SCENARIOS = 50_000


class PensionFund:
    """The deficit of a pension fund.

    The factors have Student margins and fall into five groups. The fund holds foreign equities
    with a collar, a credit tranche and bonds. It owes pensions whose indexation has a cap and a
    floor. The weights within each group are lognormal.
    """

    tail = "upper"

    def __init__(self, n_factors):
        rng = np.random.default_rng(0)
        self.groups = np.arange(n_factors) % 5
        self.loadings = rng.uniform(-0.2, 0.7, n_factors)
        weights = rng.lognormal(0, 1.5, n_factors) * (self.groups == np.arange(5)[:, None])
        self.weights = weights / weights.sum(axis=1, keepdims=True)

    def sample_scenarios(self, n, random_state):
        rng = np.random.default_rng(random_state)
        shared = self.loadings * rng.normal(size=(n, 1))
        shared += 0.5 * rng.normal(size=(n, 5))[:, self.groups]
        own = np.sqrt(0.75 - self.loadings**2) * rng.normal(size=shared.shape)
        return (shared + own) / np.sqrt(rng.chisquare(8, (n, 1)) / 6)

    def exact_value(self, X):
        _, currency, _, rate, inflation = self.weights @ X.T
        equities = np.exp(0.2 * X) @ self.weights[0]
        collar = call_and_put(equities, 0.8, 0.2)[1] - call_and_put(equities, 1.25, 0.2)[0]
        defaults = ndtr(-1.9 - 0.4 * X) @ self.weights[2]
        tranche_loss = call_and_put(defaults, 0.04, 0.5)[0] - call_and_put(defaults, 0.12, 0.5)[0]
        assets = 450 * (equities + collar / 2) * np.exp(0.08 * currency)
        assets += 150 * (1 - tranche_loss / 0.08) + 400 * np.exp(-0.08 * rate)
        prices = np.exp(0.07 * inflation)
        indexation = 0.9 + call_and_put(prices, 0.9, 0.1)[0] - call_and_put(prices, 1.15, 0.1)[0]
        return 950 * indexation * np.exp(-0.13 * rate) - assets


#: Each portfolio, and the number of runs that its study may use.
CASES = {
    "life insurer, 120 factors, 500 runs": (LifeInsurer(120), 500),
    "pension fund, 120 factors, 500 runs": (PensionFund(120), 500),
    "pension fund, 100 factors, 400 runs": (PensionFund(100), 400),
}


def one_run(portfolio, budget, seed):
    def model(request):
        values = portfolio.exact_value(request.drop(columns=["n_inner", "seed"]).to_numpy())
        results = pd.DataFrame({"value": values}, request.index)
        return results.assign(std_error=0.0) if seed % 2 else results

    # A study warns that an exact model which does not say so might be ignoring its seeds.
    warnings.filterwarnings("ignore", "Runs of one scenario with different seeds")
    scenarios = portfolio.sample_scenarios(N_SCENARIOS, random_state=1_000 + seed)
    exact, var = portfolio.exact_value(scenarios), ValueAtRisk(0.995, portfolio.tail)
    estimate, seconds = timed(RiskStudy(scenarios, var, budget, random_state=seed).run, model)
    percent = capital(var, exact) / 100
    return (estimate.value - var(exact)) / percent, estimate.sources["proxy"] / percent, seconds


for title, case in CASES.items():
    errors, std_errors, seconds = np.transpose(
        Parallel(2)(delayed(one_run)(*case, seed) for seed in SEEDS)
    )
    summary = {
        "RMSE": rmse(errors),
        "mean error": errors.mean(),
        "holds": np.mean(np.abs(errors) <= 1.96 * std_errors),
        "standard error / RMSE": std_errors.mean() / rmse(errors),
        "seconds": seconds.mean(),
    }
    show(title.capitalize(), pd.DataFrame(summary, [f"{len(SEEDS)} studies"]))
