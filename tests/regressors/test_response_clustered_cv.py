import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lsmc import (
    ResponseClusteredRegressor,
    RiskStudy,
    ValueAtRisk,
    WeightedTwoPassRegressor,
)
from sklearn_lsmc import ResponseClusteredRegressorCV as LocalCV
from sklearn_lsmc.estimation import posterior_risk


def value(X):
    X = np.asarray(X)
    return 3 * np.tanh(X[:, 0] + X[:, 1]) + np.logaddexp(0, 2 * X[:, 1] - 2)


def draw(n_rows, noise, rng):
    X = rng.normal(size=(n_rows, 2))
    return X, value(X) + noise * rng.normal(size=n_rows)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_it_is_the_weighted_mean_of_its_estimators(rng):
    X, y = draw(2_000, 0.1, rng)
    X = pd.DataFrame({"a": 100 + 20 * X[:, 0], "still": 1.0, "b": X[:, 1] / 100})
    proxy = LocalCV(random_state=0).fit(X, y)
    assert all(isinstance(fit, ResponseClusteredRegressor) for fit in proxy.estimators_)
    assert_allclose(
        proxy.weights_ @ [fit.predict(X) for fit in proxy.estimators_], proxy.predict(X)
    )
    averaged = proxy.cv_results_.query("weight > 0").sort_values("weight", ascending=False)
    assert_allclose(averaged["weight"], proxy.weights_)
    assert list(averaged["n_clusters"]) == [fit.n_clusters_ for fit in proxy.estimators_]
    assert -proxy.cv_results_["score"].max() == pytest.approx(0.1**2, rel=0.15)


def test_the_size_grows_with_the_detail_in_the_data(rng):
    X, y = draw(4_000, 0.01, rng)
    detailed = LocalCV(random_state=0).fit(X, y)
    plane = LocalCV(random_state=0).fit(X, X[:, 0] + rng.normal(size=len(X)))
    assert rmse(detailed.predict(X) - value(X)) < 0.005
    assert rmse(plane.predict(X) - X[:, 0]) < 0.05
    assert plane.count_coefficients() < 8 < 20 < detailed.count_coefficients()


def test_only_the_given_sizes_are_tried(rng):
    sample = draw(1_000, 0.1, rng)
    results = LocalCV([5, 3], degree=[1, 2], gate_degree=1).fit(*sample).cv_results_
    assert set(zip(results.n_clusters, results.degree, strict=True)) == {
        (k, degree) for k in (3, 5) for degree in (1, 2)
    }
    for fit in LocalCV(3, degree=2, gate_degree=2).fit(*sample).estimators_:
        assert (fit.n_clusters_, fit.gate_degree_, *fit.local_degrees_) == (3, 2, 2, 2, 2)
    for sizes in ([], [2, 0], 2.5):
        with pytest.raises(ValueError, match="n_clusters"):
            LocalCV(sizes).fit(*sample)


def test_the_workers_do_not_change_the_fit(rng):
    X, y = draw(3_000, 0.5, rng)
    one, two = (LocalCV(n_jobs=n, random_state=0).fit(X, y).predict(X) for n in (1, 2))
    assert_array_equal(one, two)


def test_the_draws_have_the_stated_standard_error(rng):
    X, y = draw(1_000, 1.0, rng)
    proxy = LocalCV(random_state=0).fit(X, y)
    values, std_error = proxy.predict(X[:50], return_std=True)
    draws = proxy.sample_y(X[:50], 20_000, random_state=0)
    assert_allclose(draws.std(axis=1), std_error, rtol=0.08)
    assert (np.abs(draws.mean(axis=1) - values) < 0.08 * std_error).all()


def test_the_error_bars_match_the_errors(rng):
    """Errors in units of their standard errors have an RMS of one, if those are exactly right."""
    scores = []
    for _ in range(40):
        X, y = draw(600, 1.0, rng)
        values, std_error = LocalCV(random_state=0).fit(X, y).predict(X, return_std=True)
        scores.append((values - value(X)) / std_error)
    assert 0.7 < rmse(scores) < 1.08


def test_it_gives_a_figure_with_an_interval_alone_and_in_a_study(rng):
    var, scenarios = ValueAtRisk(0.99), rng.normal(size=(4_000, 2))
    exact, (X, y) = var(value(scenarios)), draw(8_000, 1.0, rng)
    proxy = LocalCV(random_state=0)
    alone = posterior_risk(proxy.fit(X, y), scenarios, var, random_state=0)

    study = RiskStudy(scenarios, var, budget=8_000, n_rounds=2, estimator=proxy, random_state=0)
    while not study.done:
        request = study.ask()
        noise = rng.normal(size=len(request)) / np.sqrt(request["n_inner"])
        study.tell(request.assign(value=value(request[["x0", "x1"]]) + noise))
    for estimate in (alone, study.estimate()):
        assert abs(estimate.value - exact) < 3 * estimate.sources["proxy"] < 0.5
    two_pass = WeightedTwoPassRegressor(var, estimator=proxy).fit(X, y)
    assert var(two_pass.predict(scenarios)) == pytest.approx(exact, abs=0.3)
