"""scikit-learn's own checks, on every estimator that the package exports."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import sklearn_lsmc
from sklearn_lsmc import (
    LSMCRegressor,
    OrthonormalBasisTransformer,
    ResponseClusteredRegressor,
)

#: Parameters that keep the checks quick, or that an estimator has no default for.
PARAMETERS = {
    "SingularBasisTransformer": {
        "n_terms": 4,
        "mean": 0,
        "cov": 1,
        "terminal_cov": 2,
        "cross_cov": 1,
    },
    "AdaptiveLSMCRegressor": {"max_terms": 20},
    "AnchoredRegressor": {"estimator": LSMCRegressor(1), "scenario": 0.0, "value": 0.0},
    "HingeTransformer": {"knots": {0: [0.5]}},
    "AutoLSMCRegressor": {"cv": 2},
    "LassoLSMCRegressor": {"cv": 3},
    "NeuralLSMCRegressor": {"n_networks": 2, "max_iter": 15},
}


def discover(kind):
    classes = (getattr(sklearn_lsmc, name) for name in sklearn_lsmc.__all__)
    return [
        cls(**PARAMETERS.get(cls.__name__, {}))
        for cls in classes
        if isinstance(cls, type) and issubclass(cls, BaseEstimator) and issubclass(cls, kind)
    ]


def name(estimator):
    return type(estimator).__name__


def seeded(estimator):
    estimator = clone(estimator)
    return estimator.set_params(**{k: 0 for k in estimator.get_params() if k == "random_state"})


REGRESSORS, TRANSFORMERS = discover(RegressorMixin), discover(TransformerMixin)
VARIANTS = [
    LSMCRegressor(family="legendre", ridge=0.1),
    ResponseClusteredRegressor(clip=False, gate_degree=1, joint=False),
    ResponseClusteredRegressor(joint=False),
    *(OrthonormalBasisTransformer(family=f) for f in ("legendre", "laguerre", "empirical")),
]
# An anchor is a fixed point in given units, so it has tests of its own.
UNANCHORED = [seeded(r) for r in REGRESSORS if name(r) != "AnchoredRegressor"]
UNANCHORED.append(ResponseClusteredRegressor(joint=False))
every_regressor = pytest.mark.parametrize("regressor", UNANCHORED, ids=name)


@pytest.mark.filterwarnings("ignore:.*rows cannot determine", "ignore:The anchor moves")
@estimator_checks.parametrize_with_checks(REGRESSORS + TRANSFORMERS + VARIANTS)
def test_default_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*rows cannot determine")
@pytest.mark.parametrize("estimator", REGRESSORS + TRANSFORMERS, ids=name)
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(name(estimator), estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=name)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
def test_feature_names_and_set_output(transformer, check):
    getattr(estimator_checks, check)(name(transformer), transformer)


def unweighted_r2(estimator, X, y):
    return r2_score(y, estimator.predict(X))


@pytest.fixture
def sample(rng):
    X = pd.DataFrame(rng.normal(size=(400, 2)), columns=["equity", "rate"])
    return X, X.equity**2 + X.rate + rng.normal(size=400)


@every_regressor
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_fit_through_pipelines_and_searches(regressor, sample, routing, rng):
    X, y = sample
    weights, folds = rng.integers(1, 4, len(y)).astype(float), KFold(2)
    train, test = next(folds.split(X))
    direct = clone(regressor).fit(X.iloc[train], y.iloc[train], sample_weight=weights[train])
    with config_context(enable_metadata_routing=routing):
        scaler, last = StandardScaler(), clone(regressor)
        params = {f"{name(last).lower()}__sample_weight": weights}
        if routing:
            scaler.set_fit_request(sample_weight=False)
            last.set_fit_request(sample_weight=True)
            params = {"sample_weight": weights}
        pipeline = make_pipeline(scaler, last)
        options = {"cv": folds, "scoring": unweighted_r2}
        result = cross_validate(pipeline, X, y, params=params, return_estimator=True, **options)
        search = GridSearchCV(pipeline, {}, **options).fit(X, y, **params)
    assert_allclose(result["estimator"][0].predict(X), direct.predict(X), atol=1e-6)
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(
        direct.score(X.iloc[test], y.iloc[test])
    )
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


@every_regressor
def test_scale_of_factors_and_response_changes_nothing(regressor, sample):
    X, y = (part.to_numpy() for part in sample)
    expected = clone(regressor).fit(X, y).predict(X)
    wild = X * [1e7, 1e-5] + [1e9, 1e-4]
    predicted = clone(regressor).fit(wild, 1e4 * y + 1e10).predict(wild)
    assert_allclose((predicted - 1e10) / 1e4, expected, atol=1e-6)


@every_regressor
def test_weights_that_sum_to_one(regressor, sample, rng):
    weights = rng.uniform(0.5, 2, len(sample[1]))
    small = clone(regressor).fit(*sample, sample_weight=weights / weights.sum())
    unit = clone(regressor).fit(*sample, sample_weight=weights / weights.mean())
    assert_allclose(small.predict(sample[0]), unit.predict(sample[0]), atol=1e-7)


@every_regressor
def test_redundant_factors(regressor, sample, rng):
    X, y = sample
    X = X.assign(flag=rng.integers(2, size=len(X)))
    expected = clone(regressor).fit(X, y).predict(X)
    with_constant = X.assign(constant=0.1)
    assert_allclose(clone(regressor).fit(with_constant, y).predict(with_constant), expected)
    doubled = X.assign(again=X.rate)
    error = clone(regressor).fit(doubled, y).predict(doubled) - (X.equity**2 + X.rate)
    assert error.std() < 1.3 * (expected - (X.equity**2 + X.rate)).std() + 0.1


@every_regressor
@pytest.mark.filterwarnings("ignore:No prediction reaches")
@pytest.mark.parametrize("kind", ["mostly zero", "two values", "constant", "outlier"])
@pytest.mark.filterwarnings("ignore:y is 1000000 in row 5")
def test_degenerate_responses(regressor, sample, kind):
    X, y = sample
    y = {
        "mostly zero": y.where(y > y.quantile(0.97), 0.0),
        "two values": (y > 1) * 1.0,
        "constant": 0 * y + 7.0,
        "outlier": y.where(y.index != 5, 1e6),
    }[kind]
    predicted = clone(regressor).fit(X, y).predict(X)
    assert np.isfinite(predicted).all()
    if kind == "constant":
        assert_allclose(predicted, 7.0)


@every_regressor
def test_kinds_of_input(regressor, sample):
    X, y = (100 * sample[0]).round(), (100 * sample[1]).round()
    expected = clone(regressor).fit(X, y).predict(X)
    for factors, responses in [
        (X.astype("float32"), y.astype("float32")),
        (X.astype(int), y.astype(int).to_frame()),
        (X.astype("Int64"), y.astype("Float64")),
        (pl.DataFrame(X.to_dict("list")), pl.Series(y.to_list())),
    ]:
        predicted = clone(regressor).fit(factors, responses).predict(factors)
        assert predicted.dtype == np.float64
        assert_allclose(predicted, expected, rtol=1e-9)


@pytest.mark.parametrize("estimator", REGRESSORS + TRANSFORMERS, ids=name)
def test_a_lazy_frame_must_be_collected(estimator, sample):
    with pytest.raises(ValueError, match="LazyFrame.*collect"):
        clone(estimator).fit(pl.LazyFrame(sample[0].to_dict("list")), sample[1])


@pytest.mark.parametrize("estimator", REGRESSORS + TRANSFORMERS, ids=name)
def test_bad_cells_and_columns_are_named(estimator, sample):
    X, y = sample
    for column, message in [
        (["0,53"] * len(X), "'rate' of X is not numeric: row 0 holds '0,53'.*decimal comma"),
        (["12%"] * len(X), "'rate' of X is not numeric.*percent sign"),
        (X.rate.where(X.index != 7), "'rate' of X contains NaN, first at row 7"),
        (X.rate.astype("Float64").where(X.index != 7), "'rate' of X contains NaN, first at row 7"),
        (X.rate.where(X.index != 9, np.inf), "'rate' of X contains infinity, first at row 9"),
        (pd.Timestamp("2024-01-01"), "'rate' of X is not numeric"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(estimator).fit(X.assign(rate=column), y)
    fitted = clone(estimator).fit(X, y)
    use = getattr(fitted, "predict", None) or fitted.transform
    with pytest.raises(ValueError, match=r"got \['rate', 'equity'\]"):
        use(X[["rate", "equity"]])
    with pytest.raises(ValueError, match=r"got \['equity', 'yield'\]"):
        use(X.rename(columns={"rate": "yield"}))


@every_regressor
def test_shuffled_index_is_paired_by_position_with_a_warning(regressor, sample):
    X, y = sample
    with pytest.warns(UserWarning, match="another order.*paired by position"):
        fitted = clone(regressor).fit(X, y.set_axis(y.index[::-1]))
    assert_array_equal(fitted.predict(X), clone(regressor).fit(X, y).predict(X))


@pytest.mark.parametrize(
    "estimator", [e for e in REGRESSORS + TRANSFORMERS if "degree" in e.get_params()], ids=name
)
def test_too_many_terms_are_refused(estimator, rng):
    with pytest.raises(ValueError, match="377,348,994 terms.*limit is .*Lower degree"):
        clone(estimator).set_params(degree=8).fit(rng.normal(size=(50, 40)), rng.normal(size=50))


@pytest.mark.parametrize("estimator", REGRESSORS + TRANSFORMERS, ids=name)
def test_every_parameter_is_checked(estimator, sample):
    for parameter in estimator.get_params(deep=False):
        for nonsense in ("nonsense", float("nan")):
            with pytest.raises(ValueError, match=parameter):
                clone(estimator).set_params(**{parameter: nonsense}).fit(*sample)


@pytest.mark.parametrize("regressor", REGRESSORS, ids=name)
def test_the_checks_include_those_of_several_outputs(regressor):
    checks = estimator_checks.estimator_checks_generator(regressor)
    assert "check_regressor_multioutput" in {check.func.__name__ for _, check in checks}


@pytest.mark.parametrize("regressor", REGRESSORS, ids=name)
def test_bad_cells_of_an_output_are_named(regressor, sample):
    X, y = sample
    for column, message in [
        (["1.234,5"] * len(X), "'motor' of y is not numeric: row 0 holds '1.234,5'.*decimal comma"),
        (y.where(y.index != 7), "'motor' of y contains NaN, first at row 7"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(regressor).fit(X, pd.DataFrame({"life": y, "motor": column}))
