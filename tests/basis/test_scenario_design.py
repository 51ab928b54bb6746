import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special, stats

from sklearn_lsmc import LSMCRegressor
from sklearn_lsmc.basis import sobol_design


def design_of(scenarios, n=4_096, **options):
    return sobol_design(n, scenarios=scenarios, random_state=0, **options)


@pytest.fixture(scope="module")
def scenarios():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(9), 0.6 + 0.4 * np.eye(9), 8_000).T
    columns = {
        "equity": 3 * z[0],
        "volatility": 0.2 * np.exp(0.5 * z[1]),
        "floored": np.maximum(z[2], -1.2) + 5,
        "recovery": 0.2 + 0.6 * special.ndtr(z[3]),
        "storm": special.ndtr(-z[4]) ** -0.8,
        "claims": np.exp(3 + 0.7 * z[5]).astype(int),
        "rating": np.array([1, 2, 5, 9])[np.digitize(z[6], [-1, 0, 0.005])],
        "lapse": z[7] > 1.9,
        "regime": np.array(["crisis", "normal", "boom"])[np.digitize(z[8], [-1.5, 1])],
    }
    return pd.DataFrame(columns)


def test_without_widening_it_has_the_marginals_and_the_rank_correlation(scenarios):
    order = {"crisis": 0, "normal": 1, "boom": 2}
    given, drawn = (
        each.assign(regime=each.regime.map(order)).astype(float)
        for each in (scenarios, design_of(scenarios, 8_192, widen=1))
    )
    for name in given:
        assert stats.ks_2samp(given[name], drawn[name], method="asymp").statistic < 0.01, name
    assert_allclose(drawn.corr("spearman"), given.corr("spearman"), atol=0.02)


@pytest.mark.parametrize(("widen", "width"), [(1.4, 1.4), ("auto", 2)])
def test_normal_factors_become_wider_and_stay_correlated(widen, width):
    X = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 10_000)
    design = design_of(X, widen=widen)
    assert isinstance(design, np.ndarray)
    wanted = stats.truncnorm(-4.1 / width, 4.1 / width, scale=width)
    assert stats.kstest(design[:, 0], wanted.cdf).statistic < 0.025
    assert stats.spearmanr(design).statistic == pytest.approx(
        stats.spearmanr(X).statistic, abs=0.01
    )


def test_values_are_possible_and_cover_the_scenarios(scenarios):
    design = design_of(scenarios)
    assert design.dtypes.equals(scenarios.dtypes)
    assert design.equity.min() < scenarios.equity.min() < scenarios.equity.max()
    assert design.equity.max() > scenarios.equity.max()
    assert 0 < design.volatility.min() < scenarios.volatility.min()
    assert design.floored.min() == 3.8
    assert 0.1 < (design.floored == 3.8).mean() < 0.4
    assert design.recovery.between(0.2, 0.8).all()
    assert design.storm.between(1, 2.5 * scenarios.storm.max()).all()
    assert design.claims.min() >= 0
    for name in ("rating", "lapse", "regime"):
        shares, given = (each[name].value_counts(normalize=True) for each in (design, scenarios))
        assert set(shares.index) == set(given.index)
        assert shares.min() > max(2 * given.min(), 0.015)


def test_a_fresh_and_larger_sample_is_not_extrapolated():
    rng = np.random.default_rng(6)
    design = design_of(rng.normal(size=(5_000, 12)))
    proxy = LSMCRegressor(1).fit(design, design[:, 0])
    fresh = rng.normal(size=(100_000, 12))
    assert_allclose(proxy.predict(fresh), fresh[:, 0], atol=1e-9)  # A warning would fail the test.


def test_a_small_sample_does_not_lead_past_zero_or_one():
    shares = special.ndtr(np.random.default_rng(2).normal(0, 0.6, (200, 12)))
    design = design_of(shares)
    assert 0 < design.min() < shares.min() < shares.max() < design.max() < 1


def test_the_order_of_the_rows_does_not_matter_and_weights_pair_by_label(scenarios):
    weights = pd.Series(1 + np.random.default_rng(3).random(len(scenarios)))
    shuffled = scenarios.sample(frac=1, random_state=0)
    assert_frame_equal(
        design_of(shuffled, 256, scenario_weight=weights),
        design_of(scenarios, 256, scenario_weight=weights),
        check_exact=True,
    )


def test_a_weight_is_a_repeat_count(scenarios):
    counts = np.random.default_rng(4).integers(3, size=len(scenarios)) * (scenarios.rating < 9)
    design = design_of(scenarios, 256, scenario_weight=counts)
    assert_frame_equal(design, design_of(scenarios.loc[scenarios.index.repeat(counts)], 256))
    assert design.rating.max() == 5


def test_importance_weights_are_undone():
    x = np.random.default_rng(5).normal(-1, 1.5, (10_000, 1))
    weights = stats.norm.pdf(x[:, 0]) / stats.norm.pdf(x[:, 0], -1, 1.5)
    design = design_of(x, scenario_weight=weights, widen=1)
    assert stats.kstest(design[:, 0], "norm").statistic < 0.02


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_a_frame_gives_the_same_kind_of_frame(scenarios, library):
    module, typed = pytest.importorskip(library), scenarios.astype({"regime": "category"})
    table = module.from_pandas(typed) if library == "polars" else module.table(typed)
    design, expected = design_of(table, 256), design_of(typed, 256)
    assert expected.regime.dtype == typed.regime.dtype
    assert type(design) is type(table)
    assert list(design.schema) == list(table.schema)
    assert design["regime"].to_numpy().tolist() == expected.regime.tolist()
    assert_array_equal(design["equity"].to_numpy(), expected.equity)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda t: 1.5, "'extra' of scenarios is constant"),
        (lambda t: "EUR", "'extra' of scenarios is constant"),
        (lambda t: t.equity, "'extra' of scenarios is a duplicate of column 'equity'"),
        (lambda t: t.regime.str[::-1], "'extra' of scenarios is a duplicate of column 'regime'"),
        (lambda t: np.exp(-t.equity), "'extra'.* perfectly correlated with column 'equity'"),
        (lambda t: (t.equity - t.storm).round(6), "'extra'.* the columns 'equity', 'storm',"),
        (lambda t: t.equity.mask(t.index == 7), "'extra'.* missing value.* row 7"),
        (lambda t: t.regime.mask(t.index == 7), "'extra'.* missing value.* row 7"),
        (lambda t: t.equity.mask(t.index == 7, np.inf), "'extra'.* infinity.* row 7"),
        (lambda t: t.equity.map("{:.2%}".format), "'extra'.* not numeric.* percent sign"),
        (lambda t: pd.Timestamp("2026-12-31"), "'extra'.* dates"),
    ],
)
def test_errors_name_the_column_and_the_cause(scenarios, extra, message):
    with pytest.raises(ValueError, match=message):
        design_of(scenarios[:1_000].assign(extra=extra), 8)


def test_a_repeated_name_is_refused(scenarios):
    with pytest.raises(ValueError, match="'equity' is duplicated"):
        design_of(scenarios.rename(columns={"storm": "equity"}), 8)
