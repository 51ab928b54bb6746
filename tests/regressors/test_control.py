"""Control over a proxy: forced and excluded terms, known kinks and an exact base value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from sklearn_lsmc import (
    AdaptiveLSMCRegressor,
    AnchoredRegressor,
    DataWarning,
    HingeTransformer,
    LSMCRegressor,
    SplineLSMCRegressor,
)
from sklearn_lsmc.persistence import load_proxy, polynomial_terms, save_proxy


@pytest.fixture
def sample(rng):
    X = pd.DataFrame(rng.normal(size=(2_000, 3)), columns=["equity", "rate", "lapse"])
    value = (1 + X.equity + X.rate) ** 3 + X.equity * X.lapse + X.lapse
    return X, value + rng.normal(0, 0.1, len(X))


def powers(sample, **options):
    proxy = AdaptiveLSMCRegressor(criterion="bic", **options).fit(*sample)
    return set(map(tuple, polynomial_terms(proxy).iloc[:, :3].to_numpy().tolist()))


def test_terms_are_forced_and_forbidden(sample):
    free = powers(sample)
    assert {(3, 0, 0), (2, 1, 0), (1, 0, 1)} <= free
    assert powers(sample, include=[{"lapse": 2, "rate": 1}]) - free == {
        (0, 0, 2),
        (0, 1, 1),
        (0, 1, 2),
    }
    assert not any(e and r for e, r, _ in powers(sample, exclude=[{"equity": 1, "rate": 1}]))
    assert all(np.count_nonzero(term) <= 1 for term in powers(sample, max_interaction=1))
    assert np.max(list(powers(sample, max_degree={"equity": 1})), axis=0)[:2].tolist()[0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"include": [{"fx": 1}]}, "include names the unknown factor 'fx'"),
        ({"include": [{"rate": 2}], "exclude": [{"rate": 1}]}, "rules out"),
        ({"include": [{"rate": 3}], "max_terms": 3}, "more than the 3 terms"),
        ({"exclude": [{}]}, "the constant"),
        ({"max_degree": {"rate": -1}}, "max_degree"),
    ],
)
def test_impossible_rules_raise_a_clear_error(options, message, sample):
    with pytest.raises(ValueError, match=message):
        powers(sample, **options)


def test_hinges_make_a_known_kink_exact(sample):
    X, _ = sample
    guarantee = np.maximum(0.8 - X.equity, 0) + X.rate
    proxy = make_pipeline(HingeTransformer({"equity": [-1, 0.8]}), LSMCRegressor(1))
    assert_allclose(proxy.fit(X, guarantee).predict(X), guarantee, atol=1e-9)
    names = proxy[0].get_feature_names_out()[3:].tolist()
    assert names == ["max(equity + 1, 0)", "max(equity - 0.8, 0)"]


def test_an_anchor_holds_for_the_proxy_and_its_draws(sample):
    X, y = sample
    base = pd.DataFrame({"equity": [0.1], "rate": 0.2, "lapse": 0.3})
    proxy = AnchoredRegressor(SplineLSMCRegressor(4), base.iloc[0, ::-1], 2.5).fit(X, y)
    assert_allclose(proxy.predict(base), 2.5, rtol=1e-14)
    assert_allclose(proxy.predict(X) - SplineLSMCRegressor(4).fit(X, y).predict(X), proxy.shift_)
    draws = proxy.sample_y(pd.concat([base, X[:1]]), 20, random_state=0)
    assert_allclose(draws[0], 2.5)
    assert draws[1].std() > 0
    with pytest.warns(DataWarning, match="sign and units"):
        plain = AnchoredRegressor(LSMCRegressor(), base, 2_500.0).fit(X, y)
    assert not hasattr(plain, "sample_y")


def test_a_loaded_proxy_refits_with_its_labelled_anchor(sample, tmp_path):
    X, y = sample
    for base in (X.iloc[0, ::-1], X.iloc[:1, ::-1]):
        save_proxy(AnchoredRegressor(LSMCRegressor(), base, 2.5).fit(X, y), tmp_path / "proxy")
        assert_allclose(load_proxy(tmp_path / "proxy").fit(X, y).predict(X[:1]), 2.5)
