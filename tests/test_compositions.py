"""Our estimators inside each other, and inside scikit-learn's meta-estimators."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import preprocessing
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline

import sklearn_lsmc as lsmc
from sklearn_lsmc.attribution import critical_scenario, risk_contributions
from sklearn_lsmc.estimation import bootstrap_risk, posterior_risk, uncertain_values
from sklearn_lsmc.persistence import export_source, load_proxy, polynomial_terms, save_proxy

X = pd.DataFrame(np.random.default_rng(0).normal([0, 50], size=(400, 2)), columns=["a", "b"])
Y = 1e3 + 20 * X.a**2 + 5 * X.b + np.random.default_rng(1).normal(size=400)
TWICE = "already polynomials"

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize(
    ("regressor", "remedy"),
    [
        (lsmc.LSMCRegressor(), {"degree": 1}),
        (lsmc.LassoLSMCRegressor(2, alpha=1.0), {"degree": 1}),
        (lsmc.WeightedTwoPassRegressor(), {"degree": 1}),
        (lsmc.FeatureClusteredRegressor(2, degree=2, random_state=0), {"degree": 1}),
        (lsmc.ResponseClusteredRegressor(gate_degree=2), {"gate_degree": 1}),
        (lsmc.AdaptiveLSMCRegressor(), {"max_degree": 1, "max_interaction": 1}),
    ],
)
@pytest.mark.parametrize(
    "transformer", [lsmc.OrthonormalBasisTransformer(2), preprocessing.PolynomialFeatures()]
)
def test_expanding_twice_warns_and_the_remedy_works(transformer, regressor, remedy):
    with pytest.warns(UserWarning, match=f"{TWICE}.*{next(iter(remedy))}=1") as caught:
        make_pipeline(transformer, regressor).fit(X, Y)
    assert len(caught) == 1
    model = make_pipeline(transformer, clone(regressor).set_params(**remedy)).fit(X, Y)
    assert model.score(X, Y) > 0.9


def test_polynomials_of_splines_warn():
    with pytest.warns(UserWarning, match=TWICE):
        make_pipeline(preprocessing.SplineTransformer(), lsmc.LSMCRegressor()).fit(X, Y)


def test_a_plugged_in_pipeline_that_expands_twice_warns():
    inner = make_pipeline(lsmc.OrthonormalBasisTransformer(2), lsmc.LSMCRegressor())
    with pytest.warns(UserWarning, match=TWICE):
        lsmc.WeightedTwoPassRegressor(estimator=inner).fit(X, Y)


@pytest.mark.parametrize(
    "own",
    [
        X.assign(square=X.a**2),
        X.assign(product=X.a * X.b),
        pd.concat([X.a > 0, X.a > 1, X], axis=1, keys=["p", "q", "x"]).to_numpy(float),
        X.assign(c=X.a + X.b, d=1.0),
        np.c_[np.eye(3)[np.digitize(X.a, [-1, 1])], X],
        np.c_[np.random.default_rng(2).dirichlet([1, 1, 1], 400), X],
    ],
)
def test_a_few_features_of_ones_own_are_no_expansion(own):
    assert lsmc.LSMCRegressor(2).fit(own, Y).score(own, Y) > 0.99


@pytest.mark.parametrize(
    ("scaler", "regressor"),
    [
        (preprocessing.StandardScaler(), lsmc.LSMCRegressor()),
        (preprocessing.RobustScaler(with_centering=False), lsmc.ResponseClusteredRegressor()),
        (preprocessing.MinMaxScaler((-2, 3)), lsmc.ResponseClusteredRegressor()),
        (
            preprocessing.StandardScaler(),
            lsmc.FeatureClusteredRegressor(2, degree=2, random_state=0),
        ),
        (preprocessing.MinMaxScaler(), lsmc.AdaptiveLSMCRegressor()),
    ],
)
def test_a_scaled_target_saves_and_exports(scaler, regressor):
    model = TransformedTargetRegressor(regressor, transformer=scaler).fit(X, Y)
    save_proxy(model, "proxy.json")
    loaded, namespace = load_proxy("proxy.json"), {}
    exec(export_source(loaded), namespace)
    assert repr(loaded) == repr(model)
    assert_allclose(loaded.predict(X), model.predict(X), rtol=1e-12, strict=True)
    assert_allclose(namespace["proxy"](X), model.predict(X), rtol=1e-10)
    # These regressors do not depend on the units of the target.
    terms, plain = (
        polynomial_terms(each, center=[0, 50]) for each in (loaded, regressor.fit(X, Y))
    )
    assert_allclose(terms, plain, rtol=1e-3, atol=1e-3)


def test_a_scaled_target_keeps_its_shape_and_its_warnings():
    scaler, both = preprocessing.StandardScaler(), np.c_[Y, -2 * Y]
    # Some releases of scikit-learn flatten a single column, which MultiOutputRegressor refuses.
    cases = (both, MultiOutputRegressor(lsmc.LSMCRegressor())), (both[:, :1], LinearRegression())
    for target, regressor in cases:
        model = TransformedTargetRegressor(regressor, transformer=scaler).fit(X, target)
        save_proxy(model, "proxy.json")
        assert_allclose(load_proxy("proxy.json").predict(X), model.predict(X), strict=True)
    model = TransformedTargetRegressor(lsmc.LSMCRegressor(), transformer=scaler).fit(X, Y)
    with pytest.warns(lsmc.ExtrapolationWarning, match="of the tail"):
        critical_scenario(model, X * [4, 1], lsmc.ValueAtRisk(0.9))


def test_a_curved_transform_of_the_target_is_refused_by_name():
    transformer = preprocessing.FunctionTransformer(np.log, np.exp)
    model = TransformedTargetRegressor(lsmc.LSMCRegressor(), transformer=transformer).fit(X, Y)
    for call in (export_source, lambda model: save_proxy(model, "proxy.json")):
        with pytest.raises(ValueError, match="FunctionTransformer"):
            call(model)


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda spline: FrozenEstimator(make_pipeline("passthrough", spline).fit(X, Y)),
        lambda spline: FrozenEstimator(GridSearchCV(spline, {}, cv=2).fit(X, Y)),
        lambda spline: TransformedTargetRegressor(spline),
        lambda spline: TransformedTargetRegressor(
            make_pipeline(spline), transformer=preprocessing.StandardScaler()
        ),
    ],
    ids=["frozen pipeline", "frozen search", "target", "scaled target"],
)
def test_a_wrapper_keeps_the_error_bar(wrapped):
    spline = lsmc.SplineLSMCRegressor()
    found, plain = (
        posterior_risk(each.fit(X, Y), X, lsmc.ValueAtRisk(0.9), random_state=0)
        for each in (wrapped(clone(spline)), spline)
    )
    assert found.value == pytest.approx(plain.value, abs=plain.sources["proxy"] / 10)
    assert found.sources["proxy"] == pytest.approx(plain.sources["proxy"], rel=0.1)


def test_a_gaussian_process_draws_values_without_the_noise(rng):
    points, signal = rng.normal(size=(100, 1)), kernels.RBF(1.0)
    y = np.sin(points[:, 0]) + rng.normal(size=100)
    noisy = GaussianProcessRegressor(signal + kernels.WhiteKernel(1.0), optimizer=None)
    # The same model, with the noise as a parameter that its predictions leave out.
    same = GaussianProcessRegressor(signal, alpha=1.0, optimizer=None).fit(points, y)
    values = uncertain_values(noisy.fit(points, y), points[:20], random_state=0)
    assert_allclose(values.std_error, same.predict(points[:20], return_std=True)[1], rtol=0.2)
    assert noisy.kernel_.k2.noise_level == 1


def books(rng, n_rows, kinds):
    """Return factors with a rare book that adds 30, and their exact values."""
    book = np.array(kinds)[rng.choice(3, n_rows, p=[0.2, 0.75, 0.05])]
    table = pd.DataFrame({"a": rng.normal(size=n_rows), "book": book})
    return table, 100 + 10 * table.a + 30 * (table.book == kinds[2])


def encoding(regressor, column="book", **options):
    encoder = preprocessing.OneHotEncoder(**options)
    return make_pipeline(
        make_column_transformer((encoder, [column]), remainder="passthrough"), regressor
    )


@pytest.mark.parametrize("kinds", [["life", "motor", "re"], [1, 2, 7]], ids=["text", "codes"])
@pytest.mark.parametrize(
    "form", [pd.DataFrame, pl.DataFrame, np.array], ids=["pandas", "polars", "array"]
)
def test_a_one_hot_encoded_factor_gets_its_contribution(kinds, form, rng):
    if form is pl.DataFrame:  # An earlier ColumnTransformer cannot read a recent Polars table.
        pytest.importorskip("sklearn", minversion="1.9")
    frame, values = books(rng, 2_000, kinds)
    table = np.array(frame) if form is np.array else form(frame.to_dict("list"))
    proxy = encoding(lsmc.LSMCRegressor(1), 1 if form is np.array else "book").fit(table, values)
    measure = lsmc.ExpectedShortfall(0.98)
    worst = frame.loc[values.nlargest(40).index]
    expected = [10 * (worst.a.mean() - frame.a.mean()), 30 * (worst.book == kinds[2]).mean()]
    assert_allclose(risk_contributions(proxy, table, measure)["contribution"], expected)
    moved = risk_contributions(proxy, table, measure, base=[frame.a.mean(), kinds[2]])
    assert_allclose(moved["contribution"], np.subtract(expected, [0, 30]))
    assert critical_scenario(proxy, table, measure).tolist() == [
        pytest.approx(worst.a.mean()),
        kinds[2],
    ]


def test_a_base_names_its_category(rng):
    table, values = books(rng, 500, ["life", "motor", "re"])
    arguments = encoding(LinearRegression()).fit(table, values), table, lsmc.ValueAtRisk(0.9)
    for base in ({"book": "re", "a": 1.0}, pd.DataFrame({"book": ["re"], "a": [1.0]})):
        total = risk_contributions(*arguments, base=base)["contribution"].sum()
        assert total == pytest.approx(lsmc.ValueAtRisk(0.9)(values) - 140)
    with pytest.raises(ValueError, match="that of 'book' must be one of"):
        risk_contributions(*arguments, base=[0, "marine"])


def test_a_bootstrap_takes_text_and_still_screens_the_numbers(rng):
    table, values = books(rng, 2_000, ["life", "motor", "re"])
    y, var, options = values + rng.normal(size=2_000), lsmc.ValueAtRisk(0.9), {"random_state": 0}
    found, expected = (
        bootstrap_risk(model, each, y, each, var, n_resamples=5, **options)
        for model, each in [
            (encoding(LinearRegression()), table),
            (LinearRegression(), pd.get_dummies(table)),
        ]
    )
    assert_allclose(found.interval, expected.interval)
    table.loc[3, "a"] = -999
    with pytest.warns(lsmc.DataWarning, match="'a'"):
        bootstrap_risk(encoding(LinearRegression()), table, y, table, var, n_resamples=2, **options)


@pytest.mark.parametrize("kinds", [["life", "motor", "re"], [1, 2, 7]], ids=["text", "codes"])
@pytest.mark.parametrize("options", [{}, {"drop": "first"}, {"handle_unknown": "ignore"}], ids=str)
@pytest.mark.parametrize("is_frame", [True, False])
def test_a_one_hot_encoder_is_saved_but_not_exported(kinds, options, is_frame, rng):
    table, values = books(rng, 200, kinds)
    table = table if is_frame else table.to_numpy()
    proxy = encoding(lsmc.LSMCRegressor(1), 1, **options).fit(table, values)
    save_proxy(proxy, "proxy.json")
    assert_allclose(load_proxy("proxy.json").predict(table), values)
    with pytest.raises(ValueError, match="cannot be exported: OneHotEncoder"):
        export_source(proxy)


def test_a_sparse_encoding_of_many_categories_is_saved(rng):
    table = pd.DataFrame(
        {"a": rng.normal(size=200), "book": rng.choice([*"abcdefghij", None], 200)}
    )
    proxy = encoding(LinearRegression()).fit(table, table.a + (table.book == "c"))
    save_proxy(proxy, "proxy.json")
    assert_allclose(load_proxy("proxy.json").predict(table), proxy.predict(table))
    with pytest.raises(ValueError, match="min_frequency"):
        save_proxy(encoding(LinearRegression(), min_frequency=18).fit(table, table.a), "proxy.json")


def test_a_frozen_part_stays_frozen_in_a_file():
    frozen = FrozenEstimator(lsmc.LSMCRegressor().fit(X, Y))
    proxy = lsmc.AnchoredRegressor(frozen, [0, 50], 1_250.0).fit(X, Y)
    save_proxy(proxy, "proxy.json")
    assert_allclose(load_proxy("proxy.json").fit(X, 2 * Y).predict(X), proxy.predict(X))


def test_a_copy_without_names_predicts_from_arrays_as_shap_needs():
    proxy = lsmc.LSMCRegressor().fit(X, Y)
    nameless = copy.deepcopy(proxy)
    nameless.feature_names_in_ = None  # This is what shap's KernelExplainer does.
    assert_allclose(nameless.predict(X.to_numpy()), proxy.predict(X))
