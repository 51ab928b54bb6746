import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer, StandardScaler

import sklearn_lsmc as lsmc
from sklearn_lsmc.persistence import polynomial_terms


def evaluate(table, X):
    """Follow the documented recipe."""
    if "model" in table.index.names:
        members = (rows.droplevel("model") for _, rows in table.groupby("model"))
        return sum(evaluate(member, X) for member in members)
    if "part" not in table.index.names:
        return (X.to_numpy()[:, None] ** table[X.columns].to_numpy()).prod(
            axis=2
        ) @ table.coefficient
    parts = {
        part: np.array([evaluate(t.reset_index(drop=True), X) for _, t in rows.groupby("cluster")])
        for part, rows in table.groupby("part")
    }
    if "polynomial" in parts:
        values = parts["polynomial"][0]
    elif "score" in parts:
        values = np.choose(parts["score"].argmax(axis=0), parts["local"])
    else:
        local = parts["local"].clip(parts.get("lower", -np.inf), parts.get("upper", np.inf))
        values = (softmax(parts["gate"], axis=0) * local).sum(axis=0)
        values = values.clip(parts.get("floor", [-np.inf])[0], parts.get("cap", [np.inf])[0])
    return values * parts.get("weight", [1])[0]


@pytest.mark.parametrize(
    "model",
    [
        *(
            lsmc.LSMCRegressor(4, family=f)
            for f in ("empirical", "hermite", "legendre", "laguerre")
        ),
        lsmc.LSMCRegressor(0),
        lsmc.LassoLSMCRegressor(cv=3),
        lsmc.AdaptiveLSMCRegressor(),
        lsmc.WeightedTwoPassRegressor(),
        lsmc.ResponseClusteredRegressor(),
        lsmc.ResponseClusteredRegressor(2, degree=3, gate_degree=1, clip=False),
        lsmc.ResponseClusteredRegressor(joint=True),
        lsmc.ResponseClusteredRegressorCV(random_state=0),
        lsmc.FeatureClusteredRegressor(degree=2, random_state=0),
        lsmc.AutoLSMCRegressor(cv=2, random_state=0),
        GridSearchCV(lsmc.LSMCRegressor(), {"degree": [1, 3]}),
        make_pipeline(lsmc.OrthonormalBasisTransformer(4, q_norm=0.6), lsmc.LSMCRegressor(1)),
        make_pipeline(
            lsmc.OrthonormalBasisTransformer(3, family="legendre", include_bias=False),
            lsmc.LassoLSMCRegressor(1, cv=3),
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_table_reproduces_predict(model, butterfly):
    X = pd.DataFrame(butterfly[0], columns=["spot", "Volatilität"])
    model.fit(X[:3_000], butterfly[1][:3_000])
    assert_allclose(evaluate(polynomial_terms(model), X), model.predict(X), atol=1e-8)


def test_lost_digits_warn_and_a_center_restores_them(rng):
    X = pd.DataFrame({"x": rng.normal(10, 0.1, 500), "z": rng.normal(size=500)})
    proxy = lsmc.LSMCRegressor(8).fit(X, rng.normal(size=500))
    with pytest.warns(UserWarning, match="may keep only [01] digits.*center="):
        polynomial_terms(proxy)
    table = polynomial_terms(proxy, center=X.mean()[::-1])
    assert_allclose(evaluate(table, X - X.mean()), proxy.predict(X), atol=1e-7)


def test_the_error_names_the_part_that_is_not_a_polynomial(butterfly):
    X, y = butterfly[0][:300] / [100, 1], butterfly[1][:300]
    for model, message in [
        (lsmc.ResponseClusteredRegressor(classifier=GaussianNB()), "GaussianNB"),
        (make_pipeline(PowerTransformer(), lsmc.LSMCRegressor()), "PowerTransformer"),
        (lsmc.SplineLSMCRegressor(3), "other arithmetic"),
    ]:
        with pytest.raises(ValueError, match=message):
            polynomial_terms(model.fit(X, y))


def test_polynomials_of_polynomials_are_multiplied_out(butterfly):
    X, y = pd.DataFrame(butterfly[0][:300] / [100, 1], columns=["a", "b"]), butterfly[1][:300]
    with pytest.warns(UserWarning, match="already polynomials"):
        twice = make_pipeline(lsmc.OrthonormalBasisTransformer(), lsmc.LSMCRegressor()).fit(X, y)
    table = polynomial_terms(twice, center=X.mean())
    assert_allclose(evaluate(table, X - X.mean()), twice.predict(X), atol=1e-7)


@pytest.mark.parametrize("scaler", [StandardScaler(), MinMaxScaler()])
def test_a_scaler_in_front_changes_no_term(scaler, rng):
    X = rng.normal(3, 2, (200, 2))
    y = X[:, 0] ** 3 - X[:, 0] * X[:, 1] + rng.normal(size=200)
    scaled = polynomial_terms(make_pipeline(scaler, lsmc.LSMCRegressor(3)).fit(X, y))
    assert_allclose(scaled, polynomial_terms(lsmc.LSMCRegressor(3).fit(X, y)), atol=1e-9)


def test_several_outputs_and_their_sum():
    X = pd.DataFrame({"rate": np.linspace(-1, 2, 60)})
    y = pd.DataFrame({"life": 1 + 2 * X.rate, "motor": 3 * X.rate**2 - X.rate})
    table = polynomial_terms(lsmc.LSMCRegressor(2).fit(X, y))
    for name, expected in {"life": [1, 2, 0], "motor": [0, -1, 3], "Sum": [1, 1, 3]}.items():
        found = table.loc[[name]].set_index("rate").coefficient.reindex(range(3), fill_value=0)
        assert_allclose(found, expected, atol=1e-9)
    clustered = lsmc.ResponseClusteredRegressor(2, joint=False).fit(X, y)
    table = polynomial_terms(clustered)
    assert table.index.unique("output").tolist() == ["life", "motor"]
    pd.testing.assert_frame_equal(table.loc["motor"], polynomial_terms(clustered.outputs_["motor"]))


def test_hedged_outputs_share_the_gap_to_their_total(rng):
    X, noise = pd.DataFrame({"rate": rng.normal(size=400)}), rng.normal(size=400)
    y = pd.DataFrame({"claims": X.rate.abs() + noise, "hedge": -X.rate.clip(0) - 0.9 * noise})
    proxy = lsmc.ResponseClusteredRegressor(2).fit(X, y)
    table = polynomial_terms(proxy)
    is_share = table.index.get_level_values("part") == "share"
    own = np.column_stack([evaluate(table[~is_share].loc[name], X) for name in y])
    gaps = evaluate(table.loc["Sum"], X) - own.sum(axis=1)
    assert_allclose(own + np.outer(gaps, table.coefficient[is_share]), proxy.predict(X), atol=1e-9)
