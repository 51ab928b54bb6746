"""Paths as other generators write them, and exercise rights that are worth little."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, qmc
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

import sklearn_lsmc as lsmc
from sklearn_lsmc._validation.paths import warn_if_out_of_order
from sklearn_lsmc.exercise import LongstaffSchwartzPolicy
from sklearn_lsmc.horizons import PathRegressor, risk_profile
from sklearn_lsmc.horizons._paths import FittingPaths
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy

MEAN = lsmc.ExpectedExcess(0)


def normal(n_paths, n_dates, seed=0):
    return np.random.default_rng(seed).normal(size=(n_paths, n_dates))


def spots_of(z, volatility=0.1):
    """Driftless prices that start from 100, which is their first column."""
    z = z * (np.arange(z.shape[1]) > 0)
    return 100 * np.exp(
        np.cumsum(volatility * z, axis=1) - volatility**2 / 2 * np.arange(z.shape[1])
    )


def at_last_date(amounts):
    return amounts * (np.arange(amounts.shape[1]) == amounts.shape[1] - 1)


def call(spots, variance):
    d = np.log(spots / 100) / variance**0.5 + variance**0.5 / 2
    return spots * norm.cdf(d) - 100 * norm.cdf(d - variance**0.5)


Z = normal(2_000, 5)
SPOTS = spots_of(Z)
FLOWS = at_last_date(np.maximum(SPOTS - 100, 0))


def test_sobol_paths_give_the_price_of_a_call():
    z = np.c_[np.zeros(2**14), norm.ppf(qmc.Sobol(8, rng=0).random(2**14))]
    spots = spots_of(z)
    model = PathRegressor().fit(spots, at_last_date(np.maximum(spots - 100, 0)), shocks=z)
    assert model.predict(spots[:1])[0, 0] == pytest.approx(call(100, 0.08), abs=0.02)


@pytest.mark.parametrize("driver", ["shocks", "martingales", "groups"])
def test_the_order_of_the_paths_does_not_matter(rng, driver):
    z = rng.normal(size=(1_200, 3, 2))
    states = z.cumsum(axis=1).round(3)
    arrays = {"states": states, "exercise_values": 1 - np.arange(3) / 9 - states.sum(axis=2)}
    arrays[driver] = {"shocks": z, "martingales": states, "groups": np.arange(1_200) // 2}[driver]
    profiles = []
    for order in (np.arange(1_200), rng.permutation(1_200), np.argsort(states[:, 1, 1])):
        model = PathRegressor(random_state=0).fit(**{k: v[order] for k, v in arrays.items()})
        profiles.append(model.uncertain_values(states, arrays["exercise_values"]).mean())
    assert_allclose(profiles[1:], [profiles[0]] * 2, rtol=1e-9)


@pytest.mark.parametrize("is_labelled", [False, True])
def test_antithetic_pairs_get_the_error_of_pairs(is_labelled):
    ratios = []
    for seed in range(300):
        half = normal(80, 2, seed).cumsum(axis=1)
        walks = np.c_[np.zeros(160), np.vstack([half, -half])]
        states, groups = (0 * walks, np.arange(160) % 80) if is_labelled else (walks, None)
        model = PathRegressor().fit(states, at_last_date(np.abs(walks)), groups=groups)
        price = model.uncertain_values(states[:1]).mean().loc[0]
        ratios.append((price["figure"] - np.sqrt(4 / np.pi)) / price["std_error"])
    # Student's distribution with 15 degrees of freedom has a deviation of 1.07.
    assert 0.88 < np.sqrt(np.mean(np.square(ratios))) < 1.26


def test_pairs_are_found_in_adjacent_rows_that_start_from_a_spread():
    start, z = normal(160, 1, 1).repeat(2, axis=0), normal(160, 1).repeat(2, axis=0)
    moves = z * np.resize([1, -1], (320, 1))
    walks = np.c_[0 * start, start, start + moves]
    price = PathRegressor().fit(walks, at_last_date(moves + 0 * walks)).uncertain_values(walks[:1])
    assert price.std_error[0, 0] < 1e-9  # The noise of each pair cancels exactly.


def test_large_groups_are_not_left_sorted():
    z = normal(2**15, 24)
    spots = spots_of(z)
    paths = FittingPaths.of(spots, spots, shocks=z, groups=np.arange(2**15) % 16)
    assert abs(z[paths.rows[:500]].mean()) < 0.03


def test_martingales_remove_most_of_the_noise():
    errors = []
    for seed in range(8):
        spots = spots_of(normal(2_000, 5, seed))
        for given in (None, spots, np.dstack([spots, 2 * spots, 0 * spots + 1])):
            model = PathRegressor().fit(
                spots, at_last_date(np.maximum(spots - 100, 0)), martingales=given
            )
            errors.append(np.mean((model.predict(spots)[:, 1] - call(spots[:, 1], 0.03)) ** 2))
    without, hedged, repeated = np.sqrt(np.reshape(errors, (8, 3)).mean(axis=0))
    assert hedged < 0.5 * without
    assert repeated == pytest.approx(hedged)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"martingales": SPOTS * 1.02 ** np.arange(5)}, "Column 0 of martingales has a drift"),
        ({"martingales": np.c_[SPOTS[:, :1], SPOTS[:, :-1]]}, "foreseen from the state"),
        ({"martingales": SPOTS + np.array([0, 3, 0, -3, 0])}, "has a drift"),
        ({"martingales": SPOTS[:, 1:]}, "martingales must have shape"),
        ({"groups": np.arange(2_000) % 4}, "at least 16 independent groups"),
        ({"groups": np.arange(5)}, r"shape \(2000,\)"),
        ({"groups": np.r_[np.nan, np.arange(1_999)]}, "missing label"),
    ],
)
def test_bad_martingales_and_groups_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PathRegressor().fit(SPOTS, FLOWS, **changes)


@pytest.mark.parametrize("rate", [0.002, 0.03])
def test_a_martingale_that_falls_only_at_rare_defaults_adds_no_bias(rate, rng):
    times, spots = np.arange(13) / 12, spots_of(normal(8_000, 13), 0.06)
    alive = 1.0 * (rng.exponential(1 / rate, (8_000, 1)) > times)
    states, flows = np.dstack([spots, alive]), at_last_date(100 * alive + spots)
    martingales = np.dstack([spots, alive * np.exp(rate * times)])
    model = PathRegressor(random_state=0).fit(states, flows, martingales=martingales)
    price = model.uncertain_values(states[:1]).mean().loc[0]
    assert price["figure"] == pytest.approx(100 + 100 * np.exp(-rate), abs=3 * price["std_error"])
    assert price["std_error"] < 0.3


def test_a_drift_that_the_paths_leave_in_doubt_is_refused_or_covered():
    times, outcomes = np.arange(5) / 4, []
    for seed in range(20):
        spots = spots_of(normal(4_000, 5, seed), 0.15) * np.exp(-0.02 * times)
        model = PathRegressor()
        try:
            model.fit(spots, at_last_date(np.maximum(spots - 100, 0)), martingales=spots)
        except ValueError:
            continue
        price = model.uncertain_values(spots[:1]).mean().loc[0]
        outcomes.append(price["low"] < call(100 * np.exp(-0.02), 0.09) < price["high"])
    # The drift is about four standard errors, so one sample in twenty does not show it.
    assert outcomes.count(True) >= 10
    assert outcomes.count(False) <= 3


def test_martingales_of_other_paths_warn():
    with pytest.warns(lsmc.DataWarning, match="martingales explain next to none"):
        PathRegressor().fit(SPOTS, FLOWS, martingales=SPOTS[::-1])


def monthly_put(n_paths, seed):
    """A put at the money with a rate of 2%, and its exact expected exposure from a lattice."""
    times, grid = np.arange(1, 13) / 12, np.linspace(-1.2, 1.2, 801)
    logs = 0.2 / 12**0.5 * normal(n_paths, 12, seed).cumsum(axis=1)
    step = norm.pdf(grid - grid[:, None], scale=0.2 / 12**0.5)
    step, payoffs = step / step.sum(axis=1, keepdims=True), 100 - 100 * np.exp(grid)
    holding = [0 * grid]
    for _ in range(11):
        holding.insert(0, np.exp(-0.02 / 12) * step @ np.maximum(holding[0], payoffs))
    masses, exposures = step[400], []
    for values in holding:
        exposures.append(masses @ np.maximum(values, payoffs))
        masses = (masses * (values >= payoffs)) @ step
    return 100 * np.exp(logs), np.exp(-0.02 * times), exposures


def test_the_interval_holds_whether_or_not_a_doubtful_right_is_kept(scratch):
    new, discount, exact = monthly_put(4_000, 99)
    outcomes = set()
    for seed in range(6):
        spots = monthly_put(1_500, seed)[0]
        model = PathRegressor().fit(spots, exercise_values=100 - spots, discount=discount)
        row = risk_profile(model, new, MEAN, exercise_values=100 - new).loc[10]
        if len(model.disputed_dates_):
            assert row["low"] < exact[10] < row["high"]
            outcomes.add(len(model.exercise_dates_))
            save_proxy(model, "model.json")
            copy = risk_profile(load_proxy("model.json"), new, MEAN, exercise_values=100 - new)
            assert_allclose(copy.loc[10], row)
    assert outcomes == {1, 12}


def test_a_learner_that_memorises_its_paths_cannot_look_ahead():
    payoffs, tree = np.maximum(SPOTS - 100, 0), DecisionTreeRegressor(random_state=0)
    model = PathRegressor(tree).fit(SPOTS, exercise_values=payoffs, exercise_dates=[1, 2, 3, 4])
    price = model.uncertain_values(SPOTS[:9], payoffs[:9]).mean().loc[0]
    assert price["low"] < call(100, 0.04) < price["high"] < 9.5
    assert not any(LongstaffSchwartzPolicy(tree).fit(SPOTS, payoffs).continuation_models_)


def test_a_polynomial_leaves_out_one_path_at_a_time(rng):
    X, payoffs = rng.normal(size=(120, 2)), rng.random((120, 2))
    holding = [
        np.polyval(np.polyfit(np.delete(X[:, 0], k), np.delete(payoffs[:, 1], k), 3), X[k, 0])
        for k in range(120)
    ]
    payoffs[:, 0] = holding + np.where(np.arange(120) < 30, 1e-6, -1e-6)
    for estimator in (None, lsmc.LSMCRegressor(3)):
        policy = LongstaffSchwartzPolicy(estimator).fit(X, payoffs)
        assert policy.exercise_probability_[0] == 0.25


def test_a_price_counts_groups_and_notices_reused_paths():
    policy = LongstaffSchwartzPolicy().fit(SPOTS, np.abs(SPOTS - 100))
    z = normal(500, 5, 1)
    spots = spots_of(np.vstack([z, -z]))
    price = policy.price(spots, np.abs(spots - 100), groups=np.arange(1_000) % 500)
    pairs = policy.cash_flows(spots, np.abs(spots - 100)).reshape(2, -1).mean(axis=0)
    assert price.std_error == pytest.approx(pairs.std(ddof=1) / 500**0.5)
    assert "fitting paths" not in price.omits
    mixed = np.vstack([spots, SPOTS[1_000:]])
    assert "fitting paths" in policy.price(mixed, np.abs(mixed - 100)).omits


def test_frames_are_paired_by_label(rng, scratch):
    columns = [f"m{k}" for k in range(8, 13)]
    states, payoffs = (pd.DataFrame(each, columns=columns) for each in (SPOTS, 100 - SPOTS))
    discount = pd.Series(0.97 ** np.arange(5), columns)
    model = PathRegressor().fit(SPOTS, exercise_values=100 - SPOTS, discount=discount.to_numpy())
    expected = risk_profile(
        model, SPOTS, MEAN, exercise_values=100 - SPOTS, discount=discount.array
    )
    mixed = payoffs.iloc[rng.permutation(2_000)].sort_index(axis=1)
    options = {"exercise_values": mixed, "discount": discount.sort_index()}
    assert_allclose(risk_profile(model.fit(states, **options), states, MEAN, **options), expected)
    values = model.uncertain_values(states, mixed) * discount.sort_index()
    assert_allclose(values.estimate(MEAN), expected)
    save_proxy(model, "model.json")
    with pytest.raises(ValueError, match="dates of the fit in another order"):
        load_proxy("model.json").predict(states.iloc[:, ::-1], payoffs)


def as_table(array, kind, index):
    columns = {f"t{k}": column for k, column in enumerate(array.T)}
    if kind == "pandas":
        return pd.DataFrame(columns, index)
    return {"numpy": lambda _: array, "polars": pl.DataFrame, "arrow": pa.table}[kind](columns)


@pytest.mark.parametrize("seed", range(24))
def test_any_table_with_any_index_in_any_order_gives_the_same_figure(seed):
    rng, n = np.random.default_rng(seed), 200
    arrays = {"states": SPOTS[:n, :3], "exercise_values": 105 - SPOTS[:n, :3], "shocks": Z[:n, :3]}
    arrays |= {"cash_flows": SPOTS[:n, :3] / 99, "discount": (SPOTS[:n, :3] / 99) ** -0.1}
    weights, groups = rng.random(n), np.arange(n) // 2

    def figures(arrays, weights, groups):
        pair = arrays["states"], arrays["exercise_values"]
        options = {"exercise_values": pair[1], "discount": arrays["discount"]}
        model = PathRegressor().fit(**arrays, groups=groups)
        profile = risk_profile(model, pair[0], MEAN, scenario_weight=weights, **options)
        price = LongstaffSchwartzPolicy().fit(*pair).price(*pair, groups=groups)
        return [*profile.to_numpy().ravel(), price.value, price.std_error]

    ids = [np.arange(n), 7 * np.arange(n), np.array([f"p{k}" for k in range(n)])][seed % 3]
    order, kinds = rng.permutation(n), ["pandas", "numpy", "polars", "arrow"]
    chosen = dict(zip(arrays, [kinds[seed // 3 % 4], *rng.choice(kinds, 4)], strict=True))
    tables = {name: as_table(arrays[name][order], chosen[name], ids[order]) for name in arrays}
    vectors = [pd.Series(each[order], ids[order]) for each in (weights, groups)]
    if chosen["states"] == "pandas":  # Whatever has labels may then have an order of its own.
        vectors = [each.sample(frac=1, random_state=seed) for each in vectors]
        for name in list(arrays)[1:]:
            if chosen[name] == "pandas":
                tables[name] = tables[name].sample(frac=1, random_state=seed).iloc[:, ::-1]
    assert_allclose(figures(tables, *vectors), figures(arrays, weights, groups), atol=1e-9)


def test_labels_that_match_only_in_part_are_refused(rng):
    states = pd.DataFrame(SPOTS).sample(frac=1, random_state=0)
    model = PathRegressor().fit(states, pd.DataFrame(FLOWS))
    weights = pd.Series(rng.random(2_000)).rename({5: 9_999})
    with pytest.raises(ValueError, match="scenario_weight has different index labels"):
        risk_profile(model, states, MEAN, scenario_weight=weights)
    with pytest.raises(ValueError, match="cash_flows has different index labels"):
        model.fit(states, pd.DataFrame(FLOWS, weights.index))


@pytest.mark.parametrize(
    ("times", "order"),
    [
        ([0.25, 0.5, 1, 2, 3], [2, 3, 0, 4, 1]),  # 1Y, 2Y, 3M, 3Y, 6M
        (np.arange(1, 13) / 12, [0, 9, 10, 11, *range(1, 9)]),  # m1, m10, m11, m12, m2
        ([0.25, 0.5, 1, 2, 3], slice(None, None, -1)),
        (np.arange(61) / 12, slice(None, None, -1)),
    ],
)
def test_dates_out_of_order_are_noticed_without_their_names(times, order):
    steps = np.sqrt(np.diff(times, prepend=0))
    spots = 100 * np.exp(0.2 * np.cumsum(steps * normal(1_000, len(steps)), axis=1))[:, order]
    with pytest.warns(lsmc.DataWarning, match="dates seem to be out of order"):
        PathRegressor().fit(spots, spots)
    with pytest.warns(lsmc.DataWarning, match="dates seem to be out of order"):
        LongstaffSchwartzPolicy().fit(spots, spots)


@pytest.mark.parametrize("decay", [0, 0.5, 0.8, 0.95])
@pytest.mark.parametrize("n_dates", [3, 6, 40])
def test_paths_that_draw_together_by_nature_are_in_order(decay, n_dates):
    for spread in (0, 2, 5, 30):
        walks = normal(2_000, n_dates) * np.r_[spread, np.ones(n_dates - 1)]
        for date in range(1, n_dates):
            walks[:, date] += decay * walks[:, date - 1]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warn_if_out_of_order(walks[..., None])
        assert not caught


def test_copies_of_paths_count_once():
    spots, flows = SPOTS[:500], FLOWS[:500]
    expected = risk_profile(PathRegressor().fit(spots, flows), spots, MEAN)
    with pytest.warns(lsmc.DataWarning, match="Only 500 of these 8,000 paths are distinct"):
        model = PathRegressor().fit(np.tile(spots, (16, 1)), np.tile(flows, (16, 1)))
    with pytest.warns(lsmc.DataWarning, match="Only 500 of these 2,000"):
        assert_allclose(risk_profile(model, spots.repeat(4, axis=0), MEAN), expected, rtol=0.002)


def test_the_paths_of_a_tree_repeat_without_a_warning():
    walks = np.sign(normal(2_000, 8)).cumsum(axis=1)
    for paths in (walks, np.pad(walks, [(0, 0), (0, 8)], "edge")):
        assert PathRegressor().fit(paths, at_last_date(paths)).n_paths_ == 2_000


def test_a_tree_of_irregular_branches_repeats_without_a_warning(rng):
    walks = np.cumsum([rng.choice(rng.normal(size=4), 3_000) for _ in range(4)], axis=0).T
    assert PathRegressor().fit(walks, at_last_date(walks)).n_paths_ == 3_000


def test_a_fit_that_never_pays_warns():
    with pytest.warns(lsmc.DataWarning, match="No fitting path is paid anything"):
        PathRegressor().fit(SPOTS, at_last_date(np.maximum(20 - SPOTS, 0)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_payoff_too_rare_to_be_seen_has_an_error_bar(sign, scratch):
    # A coupon comes first, and then a digital that pays on one path in 2,000, but on none of these.
    barrier = 100 * np.exp(0.2 * norm.ppf(1 / 2_000) - 0.02)
    spots = SPOTS[SPOTS[:, -1] > barrier]
    save_proxy(PathRegressor().fit(spots, 0 * spots + [0, 5 * sign, 0, 0, 0]), "model.json")
    exposures = (sign * load_proxy("model.json").uncertain_values(SPOTS)).estimate(MEAN)
    assert exposures["figure"].tolist() == pytest.approx([5, 0, 0, 0, 0])
    assert_allclose(exposures["high"][1:], np.array([3, 3, 3, 0]) * 5 / 2_000, rtol=0.02)


def two_stocks(correlation, seed):
    z = np.random.default_rng(seed).normal(size=(2_000, 2, 2))
    return 0.2 * (z @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T).cumsum(axis=1), z


def test_paths_with_a_lower_correlation_warn():
    logs, z = two_stocks(0.98, 0)
    model = PathRegressor(random_state=0).fit(logs, np.exp(logs).max(axis=2), shocks=z)
    model.predict(two_stocks(0.98, 1)[0])
    with pytest.warns(lsmc.ExtrapolationWarning, match="correlated"):
        model.predict(0.8 * two_stocks(0.6, 1)[0])


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_the_slope_continues_across_the_edge_of_the_range():
    logs, z = two_stocks(0.5, 0)
    model = PathRegressor(random_state=0).fit(logs, 100 * np.exp(logs).sum(axis=2), shocks=z)
    proxy, namespace = model.estimators_[0], {}
    X = np.c_[proxy.data_min_[0] + np.array([0.1, 0, -0.1]), np.full(3, -0.3)]
    assert_allclose(proxy.predict(X), 100 * np.exp(X + 0.02).sum(axis=1), atol=1.5)
    exec(export_source(proxy), namespace)
    assert_allclose(namespace["proxy"](3 * X), proxy.predict(3 * X))


def test_there_may_be_more_dates_than_paths():
    walks = normal(30, 40).cumsum(axis=1)
    assert PathRegressor().fit(walks, walks).n_paths_ == 30
    with pytest.raises(ValueError, match="swap the axes"):
        PathRegressor().fit(*[normal(40, 30).cumsum(axis=1).T] * 2)


def test_the_score_is_the_explained_share_of_later_cash_flows():
    model = PathRegressor().fit(SPOTS, FLOWS, discount=0.9 ** np.arange(5))
    later = FLOWS[:, 4:] * 0.9 ** np.arange(4, 0, -1)
    missed = np.mean((later - model.predict(SPOTS)[:, :4]) ** 2, axis=0).sum()
    assert model.score(SPOTS, FLOWS) == pytest.approx(1 - missed / later.var(axis=0).sum())


def test_a_search_chooses_the_better_regression():
    search = GridSearchCV(PathRegressor(lsmc.LSMCRegressor()), {"estimator__degree": [1, 4]}, cv=2)
    options = {"exercise_values": 100 - SPOTS, "exercise_dates": [4], "shocks": Z}
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(SPOTS, **options)
    assert_array_equal(search.cv_results_["rank_test_score"], [2, 1])
    assert_allclose(
        risk_profile(search, SPOTS, MEAN, exercise_values=100 - SPOTS),
        risk_profile(search.best_estimator_, SPOTS, MEAN, exercise_values=100 - SPOTS),
    )
    with pytest.raises(ValueError, match="score needs the exercise_values"):
        search.best_estimator_.score(SPOTS, FLOWS)
