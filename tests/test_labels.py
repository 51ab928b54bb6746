"""The same data gives the same figure, or an error, in any kind of table and in any order."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_lsmc as lsmc
from sklearn_lsmc._validation.labels import order_of
from sklearn_lsmc.estimation import posterior_risk, uncertain_values
from sklearn_lsmc.persistence import load_proxy, save_proxy

N_ROWS, VAR = 2_000, lsmc.ValueAtRisk(0.9)
_rng = np.random.default_rng(0)
SCENARIOS = pd.DataFrame(_rng.normal(size=(N_ROWS, 2)), columns=["a", "b"])
WEIGHTS = np.exp(SCENARIOS.a)
INDEXES = {
    "row numbers": pd.RangeIndex(N_ROWS),
    "shuffled row numbers": pd.Index(_rng.permutation(N_ROWS)),
    "filtered": pd.Index(np.sort(_rng.choice(2 * N_ROWS, N_ROWS, replace=False))),
    "shuffled ids": pd.Index(_rng.permutation(N_ROWS), name="id"),
    "text": pd.Index([f"s{k}" for k in range(N_ROWS)]),
    "dates": pd.date_range("2000-01-01", periods=N_ROWS),
    "two levels": pd.MultiIndex.from_product([range(N_ROWS // 2), ["up", "down"]]),
}
UNLABELLED = {
    "NumPy": lambda series: series.to_numpy(),
    "list": lambda series: series.tolist(),
    "Polars series": lambda series: pl.Series(series.to_numpy()),
    "Polars frame": lambda series: pl.DataFrame({"x": series.to_numpy()}),
    "Arrow array": lambda series: pa.array(series.to_numpy()),
    "Arrow table": lambda series: pa.table({"x": series.to_numpy()}),
}
TABLES = {
    "Polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "Arrow": lambda frame: pa.table(frame.to_dict("list")),
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "nullable pandas": lambda frame: frame.convert_dtypes(),
}


@pytest.fixture(scope="module")
def proxy():
    X = pd.DataFrame(np.random.default_rng(1).uniform(-5, 5, (1_000, 2)), columns=["a", "b"])
    y = 100 + 10 * X.a + 3 * X.b**2 + np.random.default_rng(2).normal(0, 10, len(X))
    return lsmc.BayesianLSMCRegressor(n_networks=1, random_state=0).fit(X, y)


def hedged(proxy, scenarios, weights, hedge):
    values = uncertain_values(proxy, scenarios, scenario_weight=weights, random_state=0)
    return (values - hedge).mean().value


@pytest.fixture(scope="module")
def expected(proxy):
    mean = hedged(proxy, SCENARIOS, WEIGHTS.to_numpy(), 10 * SCENARIOS.a.to_numpy())
    by_hand = np.average(proxy.predict(SCENARIOS) - 10 * SCENARIOS.a, weights=WEIGHTS)
    assert mean == pytest.approx(by_hand, abs=0.1)  # The mean also rests on the draws.
    return mean


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labelled_rows_are_paired_by_label_and_others_by_position(index, proxy, expected):
    scenarios, weights = SCENARIOS.set_axis(index), WEIGHTS.set_axis(index)
    hedge = 10 * scenarios.a
    shuffled = weights.sample(frac=1, random_state=0), hedge.sample(frac=1, random_state=1)
    assert hedged(proxy, scenarios, *shuffled) == pytest.approx(expected)
    assert hedged(proxy, scenarios.sample(frac=1, random_state=2), weights, hedge) == (
        pytest.approx(expected)
    )
    for convert in UNLABELLED.values():
        assert hedged(proxy, scenarios, convert(weights), convert(hedge)) == pytest.approx(expected)


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_any_table_gives_the_same_fit_and_figure(convert, proxy, expected):
    y = SCENARIOS[["a"]] ** 2
    fit = lsmc.LSMCRegressor().fit(convert(SCENARIOS), convert(y))
    assert_allclose(fit.predict(convert(SCENARIOS)), y.a, atol=1e-9)
    assert hedged(proxy, convert(SCENARIOS), WEIGHTS, 10 * SCENARIOS.a) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["shuffled ids", "text", "dates", "two levels"])
def test_fresh_row_numbers_beside_ids_are_paired_by_position(name, proxy, expected):
    scenarios = SCENARIOS.set_axis(INDEXES[name])
    assert hedged(proxy, scenarios, WEIGHTS, 10 * SCENARIOS.a) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["row numbers", "shuffled ids", "text"])
def test_one_wrong_label_is_refused_and_warned_of_in_a_fit(name, proxy):
    scenarios = SCENARIOS.set_axis(INDEXES[name])
    wrong = scenarios.a.sample(frac=1, random_state=0)
    wrong = wrong.rename({wrong.index[0]: "other" if name == "text" else 10**6})
    with pytest.raises(ValueError, match="different index labels.*lacks 1 of their labels"):
        uncertain_values(proxy, scenarios) - wrong
    with pytest.raises(ValueError, match="scenario_weight has different index labels"):
        posterior_risk(proxy, scenarios, VAR, scenario_weight=wrong.abs())
    with pytest.warns(UserWarning, match="in another order"):
        lsmc.LSMCRegressor().fit(scenarios, wrong)


def test_numbers_that_could_be_ids_or_shuffled_rows_are_refused():
    with pytest.raises(ValueError, match="could be ids or shuffled row numbers"):
        order_of(INDEXES["shuffled row numbers"], INDEXES["shuffled ids"], "weights")


def test_a_copy_of_a_fit_is_the_same_fit(proxy, tmp_path):
    save_proxy(proxy, tmp_path / "proxy.json")
    copies = [
        pickle.loads(pickle.dumps(proxy)),
        load_proxy(tmp_path / "proxy.json"),
        copy.deepcopy(proxy).set_params(n_jobs=1),
    ]
    values = uncertain_values(proxy, SCENARIOS[:50], random_state=0)
    for each in copies:
        gap = values - uncertain_values(each, SCENARIOS[:50], random_state=1)
        assert gap.std_error.max() < 1e-9 * values.std_error.min()


def test_a_function_that_reads_a_changed_variable_is_refused(proxy):
    values = uncertain_values(proxy, SCENARIOS, random_state=0)
    calls = {K: values.apply(lambda v: np.maximum(v - K, 0)) for K in (100, 120)}  # noqa: B023
    with pytest.raises(ValueError, match="function has changed"):
        calls[100].mean()
    assert calls[120].mean().value == pytest.approx(np.maximum(values.value - 120, 0).mean(), 0.05)


def test_division(proxy):
    values = uncertain_values(proxy, SCENARIOS, random_state=0)
    assert_allclose((values / 1e6).std_error, values.std_error / 1e6)
    assert_array_equal((values / values).std_error, 0)
    assert_allclose((2 / values).value, 2 / values.value)


@pytest.mark.parametrize("kind", ["tiled", "resampled"])
def test_copies_of_scenarios_count_once_in_every_figure(kind, proxy, rng):
    rows = np.tile(np.arange(N_ROWS), 10) if kind == "tiled" else rng.integers(N_ROWS, size=20_000)
    once, copied = (uncertain_values(proxy, X) for X in (SCENARIOS, SCENARIOS.iloc[rows]))
    for measure in (None, VAR, lsmc.ExpectedShortfall(0.9)):
        expected = once.estimate(measure) if measure else once.mean()
        with pytest.warns(lsmc.DataWarning, match="scenarios are distinct"):
            found = copied.estimate(measure) if measure else copied.mean()
        assert found.sources["scenarios"] == pytest.approx(expected.sources["scenarios"], rel=0.12)


def test_discrete_factors_raise_no_alarm(proxy, rng):
    scenarios = pd.DataFrame(rng.integers(-3, 4, (20_000, 2)), columns=["a", "b"])
    mean = uncertain_values(proxy, scenarios, random_state=0).mean()
    assert mean.sources["scenarios"] == pytest.approx(proxy.predict(scenarios).std() / 141.4, 1e-3)


def test_reading_cv_results_changes_nothing():
    fit = lsmc.ResponseClusteredRegressorCV(2, random_state=0).fit(SCENARIOS, 9 * SCENARIOS.a**2)
    pd.testing.assert_frame_equal(fit.cv_results_.copy(), fit.cv_results_)
