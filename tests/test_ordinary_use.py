"""Inputs that users of scikit-learn, pandas and SciPy expect to work, or to be refused."""

import pickle
import time
import warnings
from fractions import Fraction

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_lsmc as lsmc
from sklearn_lsmc import LSMCRegressor, ValueAtRisk
from sklearn_lsmc._solvers import matrices
from sklearn_lsmc._utils.parallel import run_tasks
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.estimation import Estimate, bootstrap_risk, taylor_proxy
from sklearn_lsmc.persistence import save_proxy
from sklearn_lsmc.simulators import BermudanOptionSimulator

NAMES = ["a", "b", "c"]
CORRELATION = pd.DataFrame([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]], NAMES, NAMES)
SHUFFLED = CORRELATION.loc[["c", "a", "b"], ["b", "c", "a"]]


@pytest.fixture
def sample(rng):
    X = pd.DataFrame(rng.normal(size=(400, 3)), columns=NAMES)
    return X, X.a + 0.3 * X.b**2 + rng.normal(0, 0.1, len(X))


def test_labelled_inputs_are_paired_by_label(sample):
    laws = dict.fromkeys(NAMES, stats.Normal())
    design = sobol_design(4_096, marginals=laws, correlation=SHUFFLED, random_state=0)
    assert_allclose(design.corr(), CORRELATION, atol=0.01)
    with pytest.raises(ValueError, match=r"must have the labels \['a', 'b', 'c'\]"):
        sobol_design(4, marginals=laws, correlation=SHUFFLED.rename(index={"a": "z"}))

    X, mean = sample[0], pd.Series([0.1, 0.2, 0.3], NAMES)

    def terms(mean, cov, cross):
        moments = {"mean": mean, "cov": cov, "terminal_cov": 2 * CORRELATION, "cross_cov": cross}
        return lsmc.SingularBasisTransformer(5, **moments).fit_transform(X)

    cross = CORRELATION * [1, 0.9, 0.8]
    assert_allclose(
        terms(mean[::-1], SHUFFLED, cross.iloc[::-1, ::-1]), terms(mean, CORRELATION, cross)
    )

    def scenarios(volatility, correlation):
        options = {"volatility": volatility, "correlation": correlation}
        book = BermudanOptionSimulator("max_call", 100 + mean, **options)
        return book.sample_scenarios(5, random_state=0)

    assert_allclose(scenarios(mean[::-1], SHUFFLED), scenarios(mean.tolist(), CORRELATION.values))
    cubic = taylor_proxy(lambda X: (X**3).sum(axis=1), 0 * mean, step=mean[::-1])
    assert_allclose(cubic.gradient, mean**2)


def test_masked_cells_are_missing(sample):
    values = np.ma.masked_equal([*range(1, 11), 9999, 9999], 9999)
    with pytest.raises(ValueError, match="NaN, first at row 10"):
        ValueAtRisk(0.9)(values)
    with pytest.raises(ValueError, match="X contains NaN"):
        LSMCRegressor().fit(np.ma.masked_greater(sample[0].to_numpy(), 2), sample[1])
    assert ValueAtRisk(0.9)(values[:10]) == 9


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_other_tables_are_checked_as_pandas_ones_are(table, sample):
    X, y = sample
    columns = {name: X[name].to_numpy() for name in X}
    proxy = LSMCRegressor().fit(table(columns), y)
    assert_array_equal(proxy.predict(table(columns)), LSMCRegressor().fit(X, y).predict(X))
    with pytest.raises(ValueError, match=r"got \['c', 'b', 'a'\]"):
        proxy.predict(table(dict(reversed(columns.items()))))
    dates = np.datetime64("2024-01-01") + np.arange(len(X))
    with pytest.raises(ValueError, match="'when' of X is not numeric"):
        LSMCRegressor().fit(table(columns | {"when": dates}), y)
    estimate = bootstrap_risk(
        proxy, table(columns), y, table(columns), ValueAtRisk(0.9), n_resamples=2
    )
    assert estimate.value == pytest.approx(ValueAtRisk(0.9)(proxy.predict(X)))


def test_inner_learners_get_the_kind_of_table_that_was_given(sample):
    X, y = pl.DataFrame(sample[0].to_dict("list")), sample[1]
    square = FunctionTransformer(lambda X: X.with_columns(pl.col("b") ** 2))
    inner = make_pipeline(square, LinearRegression())
    for model in (
        lsmc.AutoLSMCRegressor(estimators=[inner]),
        lsmc.WeightedTwoPassRegressor(estimator=inner),
        lsmc.ResponseClusteredRegressor(1, local_estimator=inner),
    ):
        assert model.fit(X, y).score(X, y) > 0.98


@pytest.mark.parametrize("ensemble", [StackingRegressor, VotingRegressor])
def test_ensembles_take_weights_as_inner_learners(ensemble, sample):
    X, y = sample
    inner = ensemble([("ridge", Ridge()), ("cubic", LSMCRegressor(3))])
    model = lsmc.ResponseClusteredRegressor(1, local_estimator=inner, clip=False)
    weights = 1 + 5 * (X.b > 1)
    expected = inner.fit(X, y, sample_weight=weights).predict(X)
    assert_allclose(model.fit(X, y, sample_weight=weights).predict(X), expected)


def test_a_multi_index_on_one_side_is_paired_by_position(sample):
    X, y = sample
    nested = y.set_axis(pd.MultiIndex.from_product([range(200), ["a", "b"]]))
    assert_array_equal(LSMCRegressor().fit(X, nested).coef_, LSMCRegressor().fit(X, y).coef_)


@pytest.mark.parametrize(
    "regressor", [lsmc.LassoLSMCRegressor(), lsmc.AutoLSMCRegressor(random_state=0)]
)
def test_groups_are_routed_to_the_inner_splitter(regressor, sample):
    X, y = sample
    model, groups = regressor.set_params(cv=GroupKFold(2)), np.arange(len(X)) % 10
    train, test = np.arange(300), np.arange(300, 400)
    with config_context(enable_metadata_routing=True):
        routed = cross_validate(model, X, y, cv=[(train, test)], params={"groups": groups})
    direct = model.fit(X[:300], y[:300], groups=groups[:300]).score(X[300:], y[300:])
    assert routed["test_score"][0] == pytest.approx(direct)


def test_a_bootstrap_repeats_and_needs_an_estimator_that_refits(sample):
    X, y = sample
    model, var = lsmc.FeatureClusteredRegressor(5), ValueAtRisk(0.9)
    runs = [bootstrap_risk(model, X, y, X, var, n_resamples=3, random_state=0) for _ in range(2)]
    assert runs[0] == runs[1]
    frozen = FrozenEstimator(model.fit(X, y))
    for estimator in (frozen, make_pipeline(FunctionTransformer(), frozen)):
        with pytest.raises(ValueError, match="cannot be refitted"):
            bootstrap_risk(estimator, X, y, X, var)


def test_probabilities_need_no_thick_tail():
    assert ValueAtRisk(0.995)([0, 1, 2, 3], [0.9, 0.09, 0.006, 0.004]) == 2
    with pytest.warns(UserWarning, match="just the worst one"):
        assert ValueAtRisk(0.995)([0, 1, 2, 3], [0.9, 0.05, 0.04, 0.01]) == 3


def test_a_weighted_rank_is_that_of_exact_arithmetic():
    n = 1_000_000
    for level in ("0.5", "0.9", "0.995"):
        assert (
            ValueAtRisk(float(level))(np.arange(1, n + 1), np.full(n, 1.1)) == Fraction(level) * n
        )


def test_arithmetic_moves_an_estimates_interval():
    estimate = Estimate(1.5, 0.1, (1.25, 2.0), 0.95, {"paths": 0.1}, "")
    assert (1 - estimate).interval == (np.float64(1) - estimate).interval == (-1.0, -0.25)
    scaled = -2 * estimate / 4 + 1
    assert (scaled.value, scaled.std_error, scaled.sources) == (0.25, 0.05, {"paths": 0.05})
    assert (f"{estimate * 1e6:,.1f}", f"{estimate}") == ("1,500,000.0", repr(estimate))
    with pytest.raises(TypeError):
        estimate + estimate


def test_a_root_does_not_depend_on_the_basis_of_a_repeated_eigenvalue(monkeypatch, rng):
    covariance = 0.3 + 0.7 * np.eye(5)
    root = matrices.principal_root(covariance)
    assert_allclose(root @ root.T, covariance)
    values, vectors = np.linalg.eigh(covariance)
    vectors[:, :4] = vectors[:, :4] @ stats.ortho_group.rvs(4, random_state=rng)
    monkeypatch.setattr(np.linalg, "eigh", lambda _: (values, vectors))
    assert_allclose(matrices.principal_root(covariance), root, atol=1e-12)


def test_tasks_are_made_as_the_workers_need_them():
    made = []
    tasks = (made.append(i) or (0.02,) for i in range(1_000))
    with joblib.parallel_config("threading"):
        results = run_tasks(time.sleep, (), tasks, 1_000, n_jobs=2, verbose=False, label="")
        next(results)
        assert len(made) < 500
        with warnings.catch_warnings(action="ignore"):  # joblib regrets the unused results.
            results.close()


def test_what_is_stored_does_not_grow_with_the_rows(rng, tmp_path):
    X = rng.normal(size=(50_000, 1))
    for model in (lsmc.ResponseClusteredRegressor(joint=False), lsmc.FeatureClusteredRegressor(2)):
        save_proxy(model.fit(X, X[:, 0] + rng.normal(size=len(X))), tmp_path / "proxy.json")
        assert max((tmp_path / "proxy.json").stat().st_size, len(pickle.dumps(model))) < 10_000
        assert len(model.labels_) == len(X)
