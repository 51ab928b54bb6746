"""Each of these corrections earns its place on a case with a known answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk

X = pd.DataFrame(np.random.default_rng(0).normal(size=(2_000, 2)), columns=["a", "b"])


def new_study(budget, seed, **options):
    defaults = {"estimator": SplineLSMCRegressor(6), "n_rounds": 2, "random_state": seed}
    return RiskStudy(X, budget=budget, **defaults | {"measure": ValueAtRisk(0.95)} | options)


def test_errors_are_widened_far_from_the_runs_and_not_among_them(portfolio):
    ratios = []
    for seed in range(4):
        study = portfolio.study(random_state=seed)
        study.run(portfolio.model, n_parts=1)
        ranked = portfolio.scenarios.iloc[np.argsort(study.values_)]
        widening = study.history_["widening"].iloc[-1]
        for rows in (ranked[-100:-60], ranked[:40]):
            own = widening * study.proxy_.predict(rows, return_std=True)[1]
            ratios.append(np.median(study.uncertain_values(rows).std_error / own))
    near, far = np.reshape(ratios, (-1, 2)).mean(axis=0)
    assert near < 1.1 < far


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_only_the_tail_without_runs_may_be_stretched(tail):
    def model(request):
        z = [np.random.default_rng(seed).normal() for seed in request["seed"]]
        return request["a"] + np.divide(z, np.sqrt(request["n_inner"]))

    study = new_study(1_500, 0, estimator=None, measure=ValueAtRisk(0.95, tail), max_scenarios=300)
    study.run(model, n_parts=1)
    for member in study.proxy_.get_state()["members"]:
        lower, upper = np.linalg.norm(member["tail_root"][:, -6:], axis=0).reshape(2, 3)
        aimed, other = (lower, upper) if tail == "lower" else (upper, lower)
        assert_allclose(aimed, 0, atol=1e-10)
        assert other.min() > 0.01


def test_the_error_allows_for_paths_too_rare_to_be_sampled():
    """Denoising removes the noise that it sees, but few paths carry much of this value."""

    def model(request):
        rows = request.loc[request.index.repeat(request["n_inner"])]
        z = np.random.default_rng(request["seed"].tolist()).normal(size=len(rows))
        value = rows["a"] + np.exp(2 * z - 2)
        return rows.assign(path=np.arange(len(rows)), value=value, z=z)

    scores = []
    for seed in range(8):
        study = new_study(3_000, seed, shocks=["z"], max_scenarios=300)
        estimate = study.run(model, n_parts=1)
        scores.append((estimate.value - study.measure(X["a"] + 1)) / estimate.sources["proxy"])
    assert np.median(np.abs(scores)) < 1.3


def test_old_runs_keep_the_proxy_accurate_after_the_tail_has_moved():
    """The new runs alone would know little of the scenarios outside the new tail."""

    def model(slope):
        def value(request):
            z = [np.random.default_rng(seed).normal() for seed in request["seed"]]
            noise = 6 * np.divide(z, np.sqrt(request["n_inner"]))
            return slope * request["a"] + np.sin(2 * request["b"]) + noise

        return value

    errors = []
    for seed in range(4):
        first = new_study(48_000, seed, n_inner=24, n_rounds=3, measure=ValueAtRisk(0.99))
        first.run(model(2), n_parts=1)
        study = first.roll_forward(4_800, random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            study.run(model(-2), n_parts=1)
        errors.append(study.values_ - (np.sin(2 * X["b"]) - 2 * X["a"]))
    assert np.sqrt(np.mean(np.square(errors))) < 0.27
