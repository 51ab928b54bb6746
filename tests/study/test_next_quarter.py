"""What can go wrong between two quarters. The value is 100 + 10 a + 3 b^2."""

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk

VAR = ValueAtRisk(0.99)
X = pd.DataFrame(np.random.default_rng(0).normal(size=(5_000, 2)), columns=["a", "b"])
BASES = {"life": 60.0, "motor": 40.0}


def exact(X):
    return 100 + 10 * X["a"] + 3 * X["b"] ** 2


def model(request):
    noise = [np.random.default_rng(seed).normal() for seed in request["seed"]]
    return exact(request) + 10 * np.array(noise) / np.sqrt(request["n_inner"])


def lines(request):
    motor = 40 + 3 * request["b"] ** 2
    return pd.DataFrame({"life": model(request) - motor, "motor": motor})


def finished(study, model=model):
    while not study.done:
        study.tell(model(study.ask()))
    return study


def year_end(scenarios=X, model=model, **options):
    options = {"max_scenarios": 300, "estimator": SplineLSMCRegressor(12)} | options
    return finished(RiskStudy(scenarios, VAR, 32_000, n_rounds=3, random_state=0, **options), model)


@pytest.mark.parametrize("base_value", [90, None])
def test_a_market_move_is_not_a_change_in_the_portfolio(base_value):
    study = year_end(base=[0, 0], base_value=100).roll_forward(
        4_000, scenarios=X - [1, 0], base=[-1, 0], base_value=base_value, random_state=1
    )
    steps = finished(study).change()[1:3]
    assert (steps["capital"].abs() <= 3 * steps["std_error"] + 1e-9).all()
    assert steps["capital"].abs().max() < 1
    assert study.base_value_.value == pytest.approx(90, abs=1)


def test_a_base_value_without_its_scenario_is_not_moved():
    study = year_end(X + np.array([0.5, 0]), base_value=100)
    with pytest.warns(DataWarning, match="no base, so that value cannot be moved"):
        rolled = study.roll_forward(4_000, base={"a": 0, "b": 0}, random_state=1)
    base = finished(rolled).base_value_
    assert abs(base.value - 100) < 3 * base.std_error < 3
    with pytest.warns(DataWarning, match="cannot tell whether the markets have moved"):
        study.roll_forward(4_000, scenarios=X, base_value=95, random_state=1)
    with pytest.raises(ValueError, match="base_value but no base"):
        study.capital(base=[0, 0])


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_it_asks_again_where_the_old_runs_were_withdrawn(stored):
    def failing(request):
        is_valued = request["a"] <= 2
        return request.assign(
            value=model(request).where(is_valued), n_inner=request["n_inner"] * is_valued
        )

    def jumping(request):
        return model(request) + 15 * (request["a"] > 2)

    with pytest.warns(DataWarning, match="could not be valued"):
        study = year_end(model=failing, estimator=None).roll_forward(8_000, random_state=1)
    study = stored(study)
    request = study.ask()
    assert (request["a"] > 2).sum() >= 16
    with pytest.warns(UserWarning, match="no value yet"):
        study.tell(jumping(request[request["a"] < 1.5]))
    with pytest.warns(DataWarning, match="could not be valued.*in the last full study"):
        study.estimate()
    estimate = finished(study, jumping).estimate()
    assert estimate.value == pytest.approx(VAR(exact(X) + 15 * (X["a"] > 2)), abs=1.5)


def test_mistakes_in_the_lines_are_noticed():
    study = year_end(model=lines, lines=list(BASES), base_value=BASES)
    study = study.roll_forward(4_000, base_value=BASES, random_state=1)
    with pytest.raises(ValueError, match="been swapped"):
        study.tell(lines(study.ask()).set_axis(["motor", "life"], axis=1))
    with pytest.warns(DataWarning, match="line 'life' is the same as in the previous quarter"):
        finished(study, lambda r: lines(r) + np.outer(lines(r)["life"], [-0.5, 0.5]))


def test_last_quarters_results_are_noticed(stored):
    first = year_end().roll_forward(4_000, random_state=1)
    results = 1.05 * model(first.ask())
    finished(first.tell(results), lambda request: 1.05 * model(request))
    second = stored(first.roll_forward(4_000, random_state=1))
    second.ask()
    with pytest.warns(DataWarning, match="equals last quarter's result"):
        second.tell(results)


def test_saving_over_another_study_keeps_it(tmp_path):
    study, path = year_end(), tmp_path / "scr.study"
    study.save(path)
    for number, other in enumerate(
        [study.roll_forward(4_000, random_state=1), year_end(X + 1)], start=1
    ):
        before = path.read_bytes()
        with pytest.warns(UserWarning, match=f"kept as scr.replaced-{number}.study"):
            other.save(path)
        assert (tmp_path / f"scr.replaced-{number}.study").read_bytes() == before
        assert RiskStudy.load(path).spent_ == other.spent_
