"""Joint fits of local LSMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_lsmc import ExtrapolationWarning, ResponseClusteredRegressorCV
from sklearn_lsmc import ResponseClusteredRegressor as Local
from sklearn_lsmc.diagnostics import goodness_of_fit
from sklearn_lsmc.persistence import load_proxy, polynomial_terms, save_proxy

both = pytest.mark.parametrize(
    "proxy",
    [Local(4), ResponseClusteredRegressorCV(random_state=0)],
    ids=["joint", "cv"],
)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def strangles(X):
    return np.logaddexp(0, 2 * X[:, 0] - 1) + np.logaddexp(0, -2 * X[:, 1] - 1) + X[:, 0] ** 2 / 4


@pytest.fixture
def sample(rng):
    X = rng.normal(size=(3_000, 2))
    return X, strangles(X) + 0.05 * rng.normal(size=len(X))


def test_a_value_of_the_models_own_form_is_recovered(rng):
    def value(X):
        gate = expit(3 * X[:, 0] - X[:, 1])
        return gate * (5 + X[:, 1]) + (1 - gate) * (X[:, 0] - 2)

    X, new = rng.normal(size=(2, 4_000, 2))
    y = value(X) + 0.1 * rng.normal(size=len(X))
    staged, joint = (Local(2, gate_degree=1, joint=j).fit(X, y) for j in (False, True))
    # Nine coefficients leave an error of about 0.1 * sqrt(9 / 4000).
    assert rmse(joint.predict(new) - value(new)) < 0.012 < 0.1 < rmse(staged.predict(X) - value(X))
    assert (joint.joint_, staged.joint_) == (True, False)
    parts = joint.predict_cluster_proba(X) * joint.predict_local(X)
    assert_allclose(parts.sum(axis=1), joint.predict(X))
    assert np.isnan(goodness_of_fit(joint, X, y)["r2_local"])


@pytest.mark.parametrize(
    "part",
    [
        {"classifier": LogisticRegression()},
        {"classifier": QuadraticDiscriminantAnalysis()},
        {"local_estimator": LinearRegression()},
    ],
    ids=str,
)
def test_the_users_part_is_kept_and_the_other_is_refitted(part, rng):
    X = rng.normal([1, -1], size=(3_000, 2))
    y = strangles(X) + 0.05 * rng.normal(size=len(X))
    staged, joint = (Local(4, degree=2, joint=j, **part).fit(X, y) for j in (False, True))
    assert rmse(joint.predict(X) - strangles(X)) < 0.7 * rmse(staged.predict(X) - strangles(X))
    if "classifier" in part:
        assert_array_equal(joint.classifier_.predict_proba(X), staged.predict_cluster_proba(X))
    else:
        for ours, theirs in zip(joint.local_estimators_, staged.local_estimators_, strict=True):
            assert_array_equal(ours.coef_, theirs.coef_)


@pytest.mark.parametrize(
    "gate",
    [
        LogisticRegression(),
        QuadraticDiscriminantAnalysis(),
        HistGradientBoostingClassifier(max_iter=20),
    ],
    ids=["logistic", "QDA", "boosting"],
)
def test_a_swapped_gate_is_about_as_accurate_as_the_built_in_one(sample, gate, rng):
    new = rng.normal(size=(3_000, 2))
    ours, theirs = (Local(classifier=each).fit(*sample).predict(new) for each in (None, gate))
    assert rmse(theirs - strangles(new)) < 1.25 * rmse(ours - strangles(new))


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.DataWarning")
def test_one_huge_value_does_not_get_a_cluster_that_the_classifier_refuses(sample):
    X, y = sample
    y[0] = 60
    proxy = Local(classifier=QuadraticDiscriminantAnalysis()).fit(X, y)
    assert np.bincount(proxy.labels_).min() > 3
    assert rmse(proxy.predict(X) - strangles(X)) < 0.3


def test_a_refitted_logistic_gate_can_be_written_as_polynomials(sample):
    X, y = sample[0] * [30, 0.01] + [100, 0.02], sample[1]
    proxy = Local(classifier=make_pipeline(StandardScaler(), LogisticRegression())).fit(X, y)
    terms = polynomial_terms(proxy).sort_index()

    def value(part, k):
        rows = terms.loc[part, k].to_numpy()
        return (X[:, None] ** rows[:, :-1]).prod(axis=2) @ rows[:, -1]

    gate, local = (np.array([value(part, k) for k in range(3)]) for part in ("gate", "local"))
    assert_allclose((softmax(gate, axis=0) * local).sum(axis=0), proxy.predict(X), atol=1e-6)


def test_the_error_bar_includes_the_lack_of_fit_and_survives_a_file(sample, tmp_path):
    X, y = sample
    save_proxy(Local(2, gate_degree=1).fit(X, y), tmp_path / "proxy.json")
    proxy = load_proxy(tmp_path / "proxy.json")
    values, std_errors = proxy.predict(X, return_std=True)
    assert rmse(values - strangles(X)) > 0.2  # Two planes are far too few.
    assert 0.9 < rmse(values - strangles(X)) / rmse(std_errors) < 1.1
    draws = proxy.sample_y(X[:20], 10_000, random_state=0)
    assert_allclose((draws.mean(axis=1) - values[:20]) / std_errors[:20], 0, atol=0.05)
    assert_allclose(draws.std(axis=1), std_errors[:20], rtol=0.08)


def test_only_a_joint_fit_has_an_error_bar(sample):
    X, y = sample[0][:300], sample[1][:300]
    replaced = Local(classifier=LogisticRegression(), local_estimator=LinearRegression())
    assert hasattr(Local(), "sample_y")
    for proxy in (Local().fit(X, y).set_params(joint=False), replaced):
        assert not hasattr(proxy.fit(X, y), "sample_y")
        assert not proxy.joint_
        with pytest.raises(ValueError, match="no error bar"):
            proxy.predict(X, return_std=True)


def test_with_many_factors_the_curved_terms_go_to_those_that_matter(rng):
    X = rng.normal(size=(1_000, 30))
    y = X[:, -1] * X[:, -2] + X.sum(axis=1) / 5
    proxy = Local(2, degree=2).fit(X, y + 0.3 * rng.normal(size=len(X)))
    assert proxy.count_coefficients() < 600
    assert rmse(proxy.predict(X) - y) < 0.2


@pytest.mark.parametrize(
    "gate",
    [HistGradientBoostingClassifier(max_iter=30), DecisionTreeClassifier(min_samples_leaf=10)],
    ids=["boosting", "tree"],
)
def test_a_gate_that_has_seen_the_noise_is_not_made_worse(gate, rng):
    X, new = rng.normal(size=(2, 2_000, 2))
    y = strangles(X) + 4 * rng.normal(size=len(X))
    gate.set_params(random_state=0)
    staged, joint = (Local(classifier=gate, joint=j).fit(X, y).predict(new) for j in (False, True))
    assert rmse(joint - strangles(new)) <= 1.02 * rmse(staged - strangles(new))


def test_with_both_parts_replaced_there_is_nothing_to_refit(sample):
    proxy = Local(classifier=LogisticRegression(), local_estimator=LinearRegression(), joint=True)
    with pytest.raises(ValueError, match="classifier and local_estimator replace both"):
        proxy.fit(*sample)


def test_a_search_prefers_the_joint_fit(sample):
    assert GridSearchCV(Local(), {"joint": [False, True]}, cv=2).fit(*sample).best_params_["joint"]


@pytest.mark.parametrize("classifier", [None, LogisticRegression(tol=1e-10)], ids=str)
def test_a_weight_is_a_repeat_count(sample, classifier, rng):
    X, y = sample[0][:600], sample[1][:600]
    counts, proxy = rng.integers(0, 4, len(y)), Local(classifier=classifier, joint=True)
    repeated = proxy.fit(X.repeat(counts, axis=0), y.repeat(counts)).predict(X)
    assert_allclose(proxy.fit(X, y, counts).predict(X), repeated, atol=1e-4)


@both
def test_the_order_of_the_rows_does_not_matter(proxy, sample):
    X, y = sample
    expected, order = proxy.fit(X, y).predict(X), np.argsort(y)
    assert_allclose(proxy.fit(X[order], y[order]).predict(X), expected, atol=1e-3)


def awkward_sample(kind, rng):
    n_rows, n_factors = {"50 rows": (50, 3), "100 factors": (500, 100)}.get(kind, (1_000, 3))
    X, new = rng.normal(size=(2, n_rows, n_factors))
    noise = rng.normal(size=n_rows)
    if kind in ("pure noise", "constant"):
        return X, 7 + noise * (kind == "pure noise"), new, np.full(n_rows, 7.0)
    if kind == "two values":
        return X, 1.0 * (rng.random(n_rows) < expit(2 * X[:, 0])), new, expit(2 * new[:, 0])
    y = strangles(X) + noise
    if kind == "one huge value":
        y[5] = 1e6
    return X, y, new, strangles(new)


@both
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning", "ignore:y is 1000000")
@pytest.mark.parametrize(
    "kind", ["pure noise", "constant", "two values", "50 rows", "one huge value", "100 factors"]
)
def test_awkward_samples_give_no_worse_a_proxy_than_the_staged_fit(proxy, kind, rng):
    X, y, new, exact = awkward_sample(kind, rng)
    staged = rmse(Local(4, joint=False).fit(X, y).predict(new) - exact)
    assert rmse(proxy.fit(X, y).predict(new) - exact) <= 1.25 * staged + 1e-12


@both
def test_far_outside_the_rows_the_values_are_finite(proxy, sample):
    far = np.array([[1e3, 0], [-1e6, 1e6], [1e12, -1e12], [0, 1e30]])
    with pytest.warns(ExtrapolationWarning):
        assert np.isfinite(proxy.fit(*sample).predict(far)).all()
