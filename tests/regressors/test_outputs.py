"""A ``y`` of several columns, and the joint draws of its proxies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk, uncertain_values
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy

NAMES, VAR = ["life", "motor", "cash"], lsmc.ValueAtRisk(0.95)


def table(correlation, n=300, seed=0):
    """Return the factors, the exact lines, and the lines with noise of unit variance."""
    x, first, second = np.random.default_rng(seed).normal(size=(3, n))
    X = pd.DataFrame({"rate": x})
    exact = pd.DataFrame({"life": 3 * x, "motor": 10 - x, "cash": 5.0})
    noise = np.c_[first, correlation * first + np.sqrt(1 - correlation**2) * second, 0 * x]
    return X, exact, exact + noise


X, EXACT, Y = table(0.8)


def spline():
    return lsmc.SplineLSMCRegressor()


@pytest.fixture(scope="module")
def proxy():
    return spline().fit(X, Y)


@pytest.fixture(scope="module")
def hedged():
    return spline().fit(X, table(-0.999)[2])


@pytest.fixture(scope="module")
def values(proxy):
    return uncertain_values(proxy, X, random_state=0)


def test_each_column_gets_the_fit_that_it_would_get_alone(proxy):
    assert list(proxy.outputs_) == NAMES
    assert proxy.total_ is None
    predicted, errors = proxy.predict(X, return_std=True)
    alone = spline().fit(X, Y["motor"]).predict(X, return_std=True)
    assert_allclose([predicted[:, 1], errors[:, 1]], alone)
    assert_allclose([predicted[:, 2], errors[:, 2]], np.outer([5, 0], np.ones(len(X))))
    assert proxy.output_correlation_[0] == pytest.approx([1, 0.8, 0], abs=0.06)


def test_workers_give_the_same_numbers():
    model = lsmc.BayesianLSMCRegressor(n_networks=1, random_state=np.random.RandomState(0))
    alone = clone(model).fit(X[:60], Y[:60])
    with parallel_config("threading"):
        shared = clone(model).set_params(n_jobs=2).fit(X[:60], Y[:60])
    assert_array_equal(shared.predict(X[:60]), alone.predict(X[:60]))


def test_the_errors_of_sums_and_differences_follow_the_shared_noise(values):
    # Each line's mean has the error of the mean of its noise, and 0.9 of their correlation.
    life, motor = values["life"], values["motor"]
    errors = [e.mean().sources["proxy"] for e in (life, values.sum(), life - motor)]
    assert errors == pytest.approx(np.sqrt(np.array([1, 3.44, 0.56]) / len(X)), rel=0.18)


def test_a_hedged_total_is_as_accurate_as_a_fit_of_its_own(hedged):
    own = spline().fit(X, table(-0.999)[2].sum(axis=1))
    expected, errors = own.predict(X, return_std=True)
    values = uncertain_values(hedged, X, random_state=0)
    assert_allclose(hedged.predict(X).sum(axis=1), expected, atol=1e-4)
    assert_allclose(values.value[:, 2], 5)
    assert np.median(values.sum().std_error / errors) == pytest.approx(1, abs=0.15)
    drawn = hedged.sample_y(X, 200, random_state=0).sum(axis=1)
    assert np.median(drawn.std(axis=1) / errors) == pytest.approx(1, abs=0.15)
    assert np.median((values["life"] + values["motor"]).std_error / errors) < 1.15
    assert values["life"].mean().sources["proxy"] == pytest.approx(len(X) ** -0.5, rel=0.18)


@pytest.mark.parametrize("name", ["proxy", "hedged"])
def test_files_pickles_and_exports_keep_every_output(name, request, tmp_path):
    model, source = request.getfixturevalue(name), {}
    save_proxy(model, tmp_path / "proxy.json")
    for copy in load_proxy(tmp_path / "proxy.json"), pickle.loads(pickle.dumps(model)):
        assert list(copy.outputs_) == NAMES
        assert_allclose(copy.sample_y(X, 3, 0), model.sample_y(X, 3, 0))
    exec(export_source(model, language="python"), source)
    assert_allclose(source["proxy"](X.to_numpy())[:, :3], model.predict(X))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda proxy: FrozenEstimator(proxy),
        lambda _: make_pipeline(StandardScaler(), spline()),
        lambda _: GridSearchCV(spline(), {}, cv=2),
        lambda _: TransformedTargetRegressor(spline(), transformer=StandardScaler()),
        lambda _: MultiOutputRegressor(spline()),
    ],
)
def test_a_wrapper_gives_the_same_figures(wrap, proxy, values):
    model = wrap(proxy).fit(X, Y)
    own, expected = uncertain_values(model, X, random_state=0), values.sum().estimate(VAR)
    assert_allclose(own.value, values.value, atol=0.02)
    assert_allclose(own.mean()["std_error"], values.mean()["std_error"], rtol=0.05, atol=1e-9)
    for found in own.sum().estimate(VAR), posterior_risk(model, X, VAR, random_state=0):
        assert found.value == pytest.approx(expected.value, abs=0.03)
        assert found.sources["proxy"] == pytest.approx(expected.sources["proxy"], rel=0.15)
    with pytest.warns(lsmc.ExtrapolationWarning, match="of the tail"):
        posterior_risk(model, 4 * X, VAR, random_state=0)


def test_figures_are_a_table_with_a_row_for_each_output(values):
    found, life = values.estimate(VAR), values["life"].estimate(VAR)
    assert list(found.index) == values.columns == NAMES
    assert list(found.loc["life"]) == [life.value, life.std_error, *life.interval]
    assert found["figure"].to_numpy() == pytest.approx(EXACT.agg(VAR), abs=0.3)
    assert_allclose(values.mean()["figure"], Y.mean(), atol=0.03)
    assert values.std_error.shape == values.value.shape == Y.shape
    with pytest.raises(ValueError, match=r"'life'.*'lfie'"):
        values["lfie"]


def test_functions_get_a_data_frame_and_arithmetic_pairs_outputs_by_name(values):
    frame, life = pd.DataFrame(values.value, columns=NAMES), values["life"]
    shares, column = pd.Series({"cash": 3.0, "life": 1.0, "motor": 2.0}), np.arange(len(X)) + 1.0
    for found, expected in [
        (values.apply(lambda v: v["life"].clip(0) + v["cash"]), frame["life"].clip(0) + 5),
        (values.apply(lambda v, w: (v - w)[["cash", "life"]], Y), (frame - Y)[["cash", "life"]]),
        (shares * values - Y[NAMES[::-1]], frame * [1, 2, 3] - Y),
        (life - values / column, frame.div(column, axis=0).rsub(frame["life"], axis=0)),
        (life / (values + 99), (frame + 99).rdiv(frame["life"], axis=0)),
    ]:
        assert_allclose(found.value, expected)
    gap = values.apply(lambda v: v.sum(axis=1)) - values.sum()
    assert_allclose([gap.std_error, (values - values)["life"].std_error], 0, atol=1e-12)
    with pytest.raises(ValueError, match="for each of the outputs"):
        values * [1, 2]


def test_one_output_is_drawn_without_the_others(values, monkeypatch):
    drawn, original = set(), lsmc.SplineLSMCRegressor.sample_y

    def sample_y(self, *arguments, **options):
        drawn.add(id(self))
        return original(self, *arguments, **options)

    monkeypatch.setattr(lsmc.SplineLSMCRegressor, "sample_y", sample_y)
    (2 * values)["life"].estimate(VAR)
    assert len(drawn) == 1


def test_the_blocks_of_a_sum_share_their_functions(proxy, monkeypatch):
    expected = posterior_risk(proxy, X, VAR, random_state=0)
    monkeypatch.setattr("sklearn_lsmc._validation.learners._BLOCK_CELLS", 10_000)
    found = posterior_risk(proxy, X, VAR, random_state=0)
    assert found.interval == pytest.approx(expected.interval)


@pytest.mark.parametrize(
    "model",
    [
        lsmc.LSMCRegressor(),
        lsmc.AdaptiveLSMCRegressor(),
        lsmc.ResponseClusteredRegressor(joint=False),
        lsmc.BayesianLSMCRegressor(n_networks=1, random_state=0),
    ],
)
def test_refitting_leaves_nothing_of_the_earlier_fit(model):
    reused = clone(model)
    for y in Y["life"][:60], Y[["life", "cash"]][:60], Y["motor"][:60]:
        fresh = clone(model).fit(X[:60], y)
        assert vars(reused.fit(X[:60], y)).keys() == vars(fresh).keys()
        assert_array_equal(reused.predict(X[:60]), fresh.predict(X[:60]))


def test_an_attribute_of_a_single_fit_says_where_it_is():
    model = lsmc.AdaptiveLSMCRegressor().fit(X, Y)
    for name in "coef_", "history_":
        with pytest.raises(AttributeError, match=rf"outputs_\['life'\]\.{name}"):
            getattr(model, name)
    with pytest.raises(AttributeError, match="no attribute 'cofe_'"):
        _ = model.cofe_


def test_batches_give_the_fit_to_all_the_rows():
    weights = np.arange(len(X)) % 3 + 1.0
    whole, model = lsmc.LSMCRegressor().fit(X, Y, weights), lsmc.LSMCRegressor()
    for rows in np.split(np.arange(len(X)), [10, 200, 299]):
        model.partial_fit(X.iloc[rows], Y.iloc[rows], weights[rows])
    assert_allclose(model.predict(X), whole.predict(X))
    assert_allclose(model.output_correlation_[:2, :2], whole.output_correlation_[:2, :2])
    with pytest.raises(ValueError, match="same columns as before"):
        model.partial_fit(X, Y[NAMES[::-1]])


def test_bad_columns_are_named():
    model = lsmc.LSMCRegressor().fit(X, Y)
    with pytest.raises(ValueError, match="Column 'motor' of y contains NaN, first at row 7"):
        model.fit(X, Y.assign(motor=Y["motor"].mask(Y.index == 7)))
    with pytest.raises(ValueError, match="several columns named 'life'"):
        model.fit(X, Y[["life", "life"]])
    assert model.predict(X).shape == Y.shape
    with pytest.warns(lsmc.DataWarning, match="'all' of y is the sum of the other"):
        model.fit(X, Y.assign(all=Y.sum(axis=1)).round(3))
    with pytest.warns(lsmc.DataWarning, match="'scenario' of y numbers the scenarios"):
        model.fit(X, Y.assign(scenario=Y.index))
