"""Values along paths, against closed forms and a binomial tree."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsRegressor

import sklearn_lsmc as lsmc
from sklearn_lsmc.horizons import PathRegressor, ProfileDisplay, project_capital, risk_profile
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy

TIMES = np.arange(1, 5) / 4
DISCOUNT, LAST = np.exp(-0.08 * TIMES), TIMES == 1
MEAN, VAR = lsmc.ExpectedExcess(0), lsmc.ValueAtRisk(0.99)
pytestmark = pytest.mark.xdist_group("horizons")


def stock(n_paths, seed):
    z = np.random.default_rng(seed).normal(size=(n_paths, 4))
    return 100 * np.exp(0.06 * TIMES + 0.1 * z.cumsum(axis=1)), z


def european_put(spots, term):
    d = (np.log(spots / 100) + 0.1 * term) / (0.2 * term**0.5)
    return 100 * np.exp(-0.08 * term) * norm.cdf(0.2 * term**0.5 - d) - spots * norm.cdf(-d)


def bermudan_put(spots, n_quarters, n_steps=60):
    """The value of holding on, from a binomial tree."""
    up, growth = np.exp(0.1 / n_steps**0.5), np.exp(0.02 / n_steps)
    p, n = (growth - 1 / up) / (up - 1 / up), n_quarters * n_steps
    values = np.zeros((len(spots), n + 1))
    for k in range(n, 0, -1):
        if k % n_steps == 0:
            values = np.maximum(values, 100 - np.outer(spots, up ** np.arange(-k, k + 1, 2)))
        values = (p * values[:, 1:] + (1 - p) * values[:, :-1]) / growth
    return values[:, 0]


def step(date, spots, z):
    return spots * np.exp(0.015 + 0.1 * z)


SPOTS, Z = stock(6_000, 0)
NEW = stock(300, 1)[0]
FLOWS = np.maximum(100 - SPOTS, 0) * LAST


@pytest.fixture(scope="module")
def european():
    return PathRegressor().fit(SPOTS, FLOWS, discount=DISCOUNT, shocks=Z)


@pytest.fixture(scope="module")
def bermudan():
    return PathRegressor().fit(SPOTS, exercise_values=100 - SPOTS, discount=DISCOUNT, shocks=Z)


def test_a_european_put_is_worth_its_formula_at_every_date(european):
    values = european.predict(NEW)
    errors = values[:, :3] - european_put(NEW[:, :3], 1 - TIMES[:3])
    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert np.abs(errors).max() < 0.25
    assert not values[:, 3].any()
    assert values.min() == 0


def test_a_bermudan_put_stops_where_the_tree_does(bermudan):
    holding = np.column_stack([bermudan_put(NEW[:, k], 3 - k) for k in range(4)])
    stops = holding < 100 - NEW
    dates = np.where(stops.any(axis=1), stops.argmax(axis=1), 4)
    agrees = bermudan.stopping_dates(NEW, 100 - NEW) == dates
    assert agrees.mean() > 0.98
    values, is_after = np.maximum(holding, 100 - NEW), np.arange(4) > dates[:, None]
    for physical in (False, True):
        expected = np.where(is_after, physical * (100 - NEW), values)
        found = bermudan.predict(NEW, 100 - NEW, physical=physical)
        assert_allclose(found[agrees], expected[agrees], atol=0.15)


@pytest.mark.parametrize("shocks", [None, Z])
def test_a_call_on_a_stock_without_dividends_is_held_to_the_end(shocks):
    model = PathRegressor().fit(
        SPOTS, exercise_values=SPOTS - 100, shocks=shocks, discount=DISCOUNT
    )
    assert set(model.stopping_dates(NEW, NEW - 100)) == {3, 4}


def test_a_swap_is_cancelled_for_nothing_once_it_is_a_burden():
    walks = Z.cumsum(axis=1)
    rights = {"exercise_values": 0 * walks, "exercise_dates": [1]}
    model = PathRegressor().fit(walks, walks, shocks=Z, **rights)
    clear = walks[np.abs(walks[:, 1]) > 0.05]
    assert_array_equal(model.stopping_dates(clear, 0 * clear), np.where(clear[:, 1] < 0, 1, 4))
    x = np.linspace(-2, 2, 9)
    expected = x + 2 * (x * norm.cdf(x) + norm.pdf(x))
    assert_allclose(model.estimators_[0].predict(x[:, None]), expected, atol=0.03)


def test_random_discounting_gives_the_price_of_a_bond():
    rates = 0.03 + 0.02 * Z.cumsum(axis=1)
    discount = np.exp(-rates.cumsum(axis=1))
    model = PathRegressor().fit(rates, 0 * Z + LAST, discount=discount, shocks=Z)
    expected = np.exp(-3 * rates[:99, 0] + 0.02**2 * (1 + 4 + 9) / 2)
    assert_allclose(model.predict(rates)[:99, 0], expected, rtol=5e-4)


def test_a_kink_across_several_variables_is_found(rng):
    z = rng.normal(size=(4_000, 3, 4))
    walks, direction = z.cumsum(axis=1), np.array([0.5, -0.5, 0.5, 0.5])
    index = walks @ direction
    model = PathRegressor(random_state=0).fit(walks, np.maximum(index, 0) * [0, 0, 1], shocks=z)
    t = index[:, 1]
    assert np.std(model.predict(walks)[:, 1] - t * norm.cdf(t) - norm.pdf(t)) < 0.015


def test_intervals_cover_the_regression_and_are_no_wider_than_they_must_be():
    # A mean over many fixed paths has next to no error but that of the regression.
    points = norm.ppf((np.arange(2_000) + 0.5) / 2_000)
    new, ratios = np.c_[points, points] * 1e-3, []
    for seed in range(200):
        walks = np.random.default_rng(seed).normal(size=(320, 2)).cumsum(axis=1) * [1e-3, 1]
        row = risk_profile(PathRegressor().fit(walks, walks + 10), new, MEAN).loc[0]
        ratios.append((row["figure"] - 10) / row["std_error"])
    # Student's distribution with 15 degrees of freedom has a deviation of 1.07.
    assert 0.85 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_the_error_covers_the_paths_and_the_bias_of_a_poor_regression(european):
    exact = european_put(NEW[:, 1], 0.5)
    profile = risk_profile(european, NEW, MEAN, discount=DISCOUNT) / DISCOUNT[1]
    assert profile["std_error"][1] == pytest.approx(exact.std() / 300**0.5, rel=0.05)
    line = PathRegressor(lsmc.LSMCRegressor(1)).fit(SPOTS, FLOWS, discount=DISCOUNT, shocks=Z)
    row = risk_profile(line, SPOTS, VAR).loc[1]
    bias = abs(row["figure"] - VAR(european_put(SPOTS[:, 1], 0.5)))
    assert bias > 3
    assert row["std_error"] == pytest.approx(bias, rel=0.1)


def test_weights_count_as_repeated_paths(european, rng):
    counts = rng.integers(0, 3, len(NEW))
    weighted = risk_profile(european, NEW, MEAN, scenario_weight=counts)
    assert_allclose(weighted["figure"], european.predict(NEW.repeat(counts, axis=0)).mean(axis=0))


def test_capital_is_the_loss_to_the_stressed_value(european):
    spots, options = NEW[:40], {"n_step_shocks": 1, "random_state": 0}
    capital = project_capital(european, spots, step, VAR, **options)
    stressed, now = step(0, spots[:, :3], norm.ppf(0.01)), european_put(spots[:, :3], 1 - TIMES[:3])
    later = european_put(stressed[:, :2], 1 - TIMES[1:3])
    assert_allclose(capital[:, :2], later - now[:, :2], atol=0.25)
    assert_allclose(capital[:, 2], -now[:, 2], atol=0.1)
    options |= {"cash_flow": lambda date, _, s: np.maximum(100 - s, 0) * (date == 3)}
    paid = project_capital(european, spots, step, VAR, discount=DISCOUNT, **options)[:, 2]
    assert_allclose(paid, np.exp(-0.02) * np.maximum(100 - stressed[:, 2], 0) - now[:, 2], atol=0.2)


def test_capital_finds_the_direction_of_loss_among_many_shocks():
    walks, shortfall = Z.cumsum(axis=1), lsmc.ExpectedShortfall(0.99, "lower")
    model = PathRegressor().fit(walks, walks * LAST, shocks=Z)

    def many(date, states, z):
        return states + z[:, 3:].sum(axis=1, keepdims=True) / 3

    capital = project_capital(
        model, 0 * walks[:3], many, shortfall, n_step_shocks=12, random_state=0
    )
    assert_allclose(capital[:, :2], norm.pdf(norm.ppf(0.99)) / 0.01, rtol=0.015)


def test_a_path_that_has_stopped_needs_no_capital(bermudan):
    options = {"n_step_shocks": 1, "exercise_value": lambda date, spots: 100 - spots[:, 0]}
    capital = project_capital(bermudan, NEW[:40], step, VAR, random_state=0, **options)
    is_running = np.arange(3) < bermudan.stopping_dates(NEW[:40], 100 - NEW[:40])[:, None]
    assert not capital[~is_running].any()
    assert capital[:, 0][is_running[:, 0]].min() > 1


def test_one_date_a_fixed_start_and_any_regressor_just_work():
    assert not PathRegressor().fit(SPOTS[:, :1], FLOWS[:, :1]).predict(NEW[:, :1]).any()
    spots, flows = np.c_[np.full(len(SPOTS), 100), SPOTS], np.c_[0 * FLOWS[:, 0], FLOWS]
    model = clone(PathRegressor(KNeighborsRegressor())).set_params(estimator__n_neighbors=50)
    assert_allclose(model.fit(spots, flows).predict(spots[:5])[:, 0], FLOWS[:, 3].mean())
    assert model.estimators_[1].n_neighbors == 50


def test_a_model_survives_a_file_and_a_pickle_and_its_dates_export(bermudan, scratch):
    save_proxy(bermudan, "model.json")
    expected = risk_profile(bermudan, NEW, MEAN, exercise_values=100 - NEW)
    for copy in (load_proxy("model.json"), pickle.loads(pickle.dumps(bermudan))):
        assert_allclose(risk_profile(copy, NEW, MEAN, exercise_values=100 - NEW), expected)
    first, namespace = bermudan.estimators_[0], {}
    exec(export_source(first), namespace)
    assert_allclose(namespace["proxy"](NEW[:, :1]), first.predict(NEW[:, :1]), atol=1e-8)


def test_paths_beyond_the_fitted_range_warn_with_their_dates(european):
    with pytest.warns(lsmc.ExtrapolationWarning, match="at dates 1 to 2\\."):
        european.predict(NEW * [1, 0.6, 0.5, 0.1])


def test_the_display_draws_the_profile(european, scratch):
    display = ProfileDisplay.from_estimator(european, NEW, MEAN, times=TIMES)
    assert_allclose(display.line_.get_xydata(), np.c_[TIMES, european.predict(NEW).mean(axis=0)])
    assert display.line_.get_label() == "expected excess above 0"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cash_flows": FLOWS.T}, r"\(4, 6000\) for cash_flows and \(6000, 4, 1\).*swapped"),
        ({"states": SPOTS.T, "cash_flows": FLOWS.T}, r"\(4, 6000, 1\).*\(6000, 4, 1\)"),
        ({"cash_flows": None}, "nothing to value"),
        ({"cash_flows": FLOWS * np.nan}, r"NaN or infinity, first at index \(0, 0\)"),
        ({"discount": DISCOUNT - 1}, "must be positive"),
        ({"discount": DISCOUNT[1:]}, "discount must have shape"),
        ({"exercise_dates": [1]}, "needs exercise_values"),
        ({"exercise_values": FLOWS, "exercise_dates": [0.5]}, "integers from 0 to 3"),
        ({"exercise_values": FLOWS, "exercise_dates": LAST}, "flatnonzero"),
        ({"shocks": Z / 2}, "At date 1.*standard deviation"),
        ({"shocks": np.roll(Z, 1, axis=1)}, "At date 1.*state at the date before"),
        ({"shocks": np.dstack([Z, Z])}, "correlation"),
    ],
)
def test_bad_fitting_paths_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PathRegressor().fit(**{"states": SPOTS, "cash_flows": FLOWS} | changes)


def test_shocks_of_other_paths_warn():
    with pytest.warns(lsmc.DataWarning, match="explain next to none"):
        PathRegressor().fit(SPOTS, FLOWS, shocks=Z[::-1])


def test_bad_calls_of_a_fitted_model_are_refused(european, bermudan):
    with pytest.raises(NotFittedError):
        PathRegressor().predict(NEW)
    with pytest.raises(ValueError, match=r"\(n_paths, 4, 1\).*\(4, 300, 1\).*swapped"):
        european.predict(NEW.T)
    with pytest.raises(ValueError, match="needs the exercise_values"):
        risk_profile(bermudan, NEW, MEAN)
    with pytest.raises(ValueError, match="without exercise_values"):
        european.predict(NEW, NEW)
    with pytest.raises(ValueError, match="step must return shape"):
        project_capital(european, NEW, step, VAR, n_step_shocks=2)
    with pytest.raises(ValueError, match="Capital needs"):
        project_capital(european, NEW, step, MEAN, n_step_shocks=1)


@pytest.mark.parametrize("n_features", [1, 10])
def test_exercise_values_of_other_paths_are_pointed_out(rng, n_features):
    states = rng.normal(size=(1_000, 2, n_features)).cumsum(axis=1)
    payoffs = np.maximum(np.abs(states[..., 0]) - 1, 0)
    model = PathRegressor(lsmc.LSMCRegressor(1)).fit(states, exercise_values=payoffs)
    with pytest.warns(lsmc.DataWarning, match="do not seem to depend on states"):
        model.predict(states, payoffs[::-1])
    with pytest.warns(lsmc.DataWarning, match="do not seem to depend on states"):
        model.fit(states, exercise_values=payoffs[::-1])


def test_a_constant_discount_is_pointed_out(rng):
    states = rng.normal(size=(100, 3))
    with pytest.warns(lsmc.DataWarning, match="0.05 at every date"):
        PathRegressor(lsmc.LSMCRegressor(1)).fit(states, states, discount=np.full(3, 0.05))
