"""The error bars of every question that a study answers, over many seeds.

The regressor is a linear model whose posterior is exactly right, so that these tests measure what
the study does with its draws. Errors are divided by their standard errors. The root mean square of
those scores is 1 for exact error bars, and 1.25 if they are a fifth too narrow.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator

from sklearn_lsmc import ExpectedShortfall, RiskStudy, ValueAtRisk

pytestmark = pytest.mark.xdist_group("calibration")
VAR, Z = ValueAtRisk(0.95), norm.ppf(0.95)
SLOPES = pd.DataFrame({"life": [2.0, 0.5], "motor": [0.5, 1.5], "hedge": [-0.5, 0.3]})
#: Each line's loadings on two sources of noise. They share the first.
NOISE = np.array([[2.0, 1.5, -1.5], [0.7, -0.7, 0.7]])
NEW_SLOPES, WIDER = SLOPES * [1.1, 0.9, 1.0], np.array([1.1, 1.0])


class Linear(BaseEstimator):
    def fit(self, X, y, sample_weight):
        terms = np.column_stack([np.ones(len(X)), X])
        inverse = np.linalg.inv(terms.T * sample_weight @ terms)
        self.coef_ = inverse @ (terms.T * sample_weight @ y)
        variance = sample_weight @ (y - terms @ self.coef_) ** 2 / (len(y) - 3)
        self.root_ = np.linalg.cholesky(inverse) * np.sqrt(variance)
        return self

    def predict(self, X):
        return self.coef_[0] + np.asarray(X) @ self.coef_[1:]

    def sample_y(self, X, n_samples, random_state):
        z = np.random.default_rng(random_state).normal(size=(3, n_samples))
        coef = self.coef_[:, None] + self.root_ @ z
        return coef[0] + np.asarray(X) @ coef[1:]


def finished(study, slopes, noise_of_run):
    while not study.done:
        request = study.ask()
        noise = np.array([noise_of_run(seed) for seed in request["seed"]])
        noise /= np.sqrt(request[["n_inner"]].to_numpy())
        study.tell(request[["x0", "x1"]] @ slopes.set_axis(["x0", "x1"]) + noise)
    return study


def scores_of_one_study(seed):
    rng = np.random.default_rng(seed)
    X, new_X, (shared, fresh) = *rng.normal(size=(2, 1_000, 2)), rng.normal(size=(2, 9_973, 2))
    bases = dict.fromkeys(SLOPES, 0.0)
    options = {"n_rounds": 2, "max_scenarios": 100, "estimator": Linear(), "random_state": seed}
    study = RiskStudy(X, VAR, 2_000, lines=list(SLOPES), base=[0, 0], base_value=bases, **options)
    finished(study, SLOPES, lambda seed: shared[seed % 9_973] @ NOISE)
    total, found = SLOPES.sum(axis=1).to_numpy(), {}

    def score(name, estimate, exact):
        found[name] = [(estimate.value - exact) / estimate.sources["proxy"]]

    # The seeds take turns with the variants of each question.
    measure = (ValueAtRisk(0.5), ValueAtRisk(0.95, "lower"), ExpectedShortfall(0.8, "lower"))[
        seed % 3
    ]
    score("other measures", study.estimate(measure), measure(X @ total))
    other = (1.3 * X, 0.7 * X, X - [1, -1])[seed % 3]
    score("other scenarios", study.estimate(scenarios=other), VAR(other @ total))
    move, line = np.eye(2)[seed % 2], ("motor", "hedge")[seed % 2]
    change = study.uncertain_values(X + move) - study.uncertain_values()
    score("differences", change.mean(), move @ total)
    score("other bases", study.capital(scenarios=X + move, base=move), VAR(X @ total))
    pair = study.uncertain_values(line="life") + study.uncertain_values(line=line)
    score("sums of lines", pair.estimate(VAR), VAR(X @ (SLOPES["life"] + SLOPES[line])))

    table = study.allocate()
    exact = Z * total @ SLOPES / np.linalg.norm(total), Z * np.linalg.norm(SLOPES, axis=0)
    found["contributions"] = (table["contribution"] - exact[0]) / table["std_error"]
    found["standalone"] = (table["standalone"] - exact[1]) / table["standalone_std_error"]

    moved = study.stress_test({"up": lambda X: X + move}).iloc[0]
    size, level = np.linalg.norm(total), move @ total
    found["ratios"] = [(moved["ratio"] - level / (Z * size)) / moved["ratio_std_error"]]
    row = study.distribution([(0.1, 0.5, 0.9)[seed % 3]])
    found["percentiles"] = (row["loss"] - size * norm.ppf(row.index)) / row["std_error"]
    table = study.allocate(modules={"first": ["x0"]})
    found["modules"] = (table["contribution"] - Z * total**2 / size) / table["std_error"]
    found["modules alone"] = (table["standalone"] - Z * total) / table["standalone_std_error"]

    rolled = study.roll_forward(1_000, scenarios=new_X * WIDER, base_value=bases, random_state=seed)
    mostly_shared = shared + fresh / 4
    finished(rolled, NEW_SLOPES, lambda seed: mostly_shared[seed % 9_973] @ NOISE)
    capitals = Z * np.linalg.norm([total, WIDER * total, WIDER * NEW_SLOPES.sum(axis=1)], axis=1)
    steps = rolled.change()[1:3]
    found["scenarios step"], found["model step"] = (
        (steps["capital"] - np.diff(capitals)) / steps["std_error"]
    ).to_numpy()[:, None]
    step = rolled.change(market=lambda X: X * WIDER).loc["market"]
    found["market step"] = [(step["capital"] - capitals[1] + capitals[0]) / step["std_error"]]
    return found


@pytest.fixture(scope="module")
def scores():
    runs = [scores_of_one_study(seed) for seed in range(120)]
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.DataWarning")
@pytest.mark.parametrize(
    "question",
    [
        "other measures",
        "other scenarios",
        "other bases",
        "differences",
        "sums of lines",
        "contributions",
        "standalone",
        "scenarios step",
        "model step",
        "market step",
        "ratios",
        "percentiles",
        "modules",
        "modules alone",
    ],
)
def test_error_bars_are_right_and_would_fail_if_a_fifth_narrower(scores, question):
    spread = np.sqrt(np.mean(scores[question] ** 2))
    # Moved scenarios lie far from the runs, where the study widens even an exact posterior.
    is_far = question in (
        "other measures",
        "other scenarios",
        "other bases",
        "differences",
        "market step",
    )
    # With so few scenarios, the error of a difference of two close quantiles is overstated.
    limit = 0.95 if question == "model step" else 1.03 if is_far else 1.1
    assert spread < limit < spread / 0.8
