"""Running a Python model: workers, checkpoints and failures."""

import os

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import DataWarning, RiskStudy, ValueAtRisk
from sklearn_lsmc.simulators import PutSimulator


def test_sobol_paths_give_a_smaller_error_that_is_still_valid(portfolio, capsys):
    put, var = PutSimulator(), ValueAtRisk(0.98, "lower")
    scenarios = put.sample_scenarios(4_000, as_frame=True, random_state=0)
    errors = {}
    for sampler in ("random", "sobol"):
        study = portfolio.study(60_000, scenarios=scenarios, measure=var)
        estimate = study.run(put, sampler=sampler, verbose=True, denoise=False)
        errors[sampler] = estimate.sources["proxy"]
        assert abs(estimate.value - var(put.exact_value(scenarios))) < 3 * errors[sampler]
    assert errors["sobol"] < errors["random"] / 2
    assert "Round 3 of 3" in capsys.readouterr().err


def test_a_tolerance_stops_early_and_the_study_can_go_on(portfolio):
    study = portfolio.study(6_000, n_rounds=5)
    assert study.run(portfolio.model, tolerance=0.2).sources["proxy"] < 0.2
    assert (len(study.history_), study.done) == (2, False)
    assert study.run(portfolio.model) == portfolio.study(6_000, n_rounds=5).run(portfolio.model)


def test_a_failure_in_round_three_loses_nothing(portfolio, tmp_path):
    valued = []

    def model(request, fails=False):
        if fails and 450 in request.index:
            raise RuntimeError("The licence expired.")
        valued.extend(request.index)
        return portfolio.model(request).to_numpy()

    with pytest.raises(RuntimeError, match="licence"):
        portfolio.study().run(lambda request: model(request, True), checkpoint=tmp_path / "study")
    stored = RiskStudy.load(tmp_path / "study")
    assert (len(stored.history_), stored.runs_["value"].count()) == (2, len(valued))
    resumed = portfolio.study().run(model, checkpoint=tmp_path / "study")
    assert set(valued) == set(range(1, max(valued) + 1))
    # On resuming, 12 finished runs are valued again to check that the model is the same.
    assert len(valued) == max(valued) + 12
    assert resumed == portfolio.study().run(portfolio.model)
    with pytest.raises(ValueError, match="holds another study"):
        portfolio.study(random_state=1).run(model, checkpoint=tmp_path / "study")


def test_workers_give_the_same_figure_even_if_one_dies(portfolio, tmp_path):
    parent, marker = os.getpid(), tmp_path / "died"

    def plain(request):
        return request["equity"] + np.sin(request["seed"])

    def fragile(request):
        if os.getpid() != parent and 300 in request.index and not marker.exists():
            marker.touch()
            os._exit(1)
        return plain(request)

    assert portfolio.study().run(fragile, n_jobs=2) == portfolio.study().run(plain)
    assert marker.exists()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda request: [1.0], "one value for each"),
        (lambda request: request["equity"].mask(request.index == 7), "no finite value for run 7"),
        (PutSimulator(), "must have the columns"),
        (PutSimulator, "model must be"),
    ],
)
def test_bad_models_are_refused(portfolio, model, message):
    with pytest.raises(ValueError, match=message):
        portfolio.study().run(model)


def test_a_checkpoint_does_not_undo_a_withdrawal(portfolio, tmp_path):
    study = portfolio.study()
    with pytest.warns(DataWarning, match="run 7 is -999"):
        study.run(
            lambda r: portfolio.model(r).mask(r.index == 7, -999), checkpoint=tmp_path / "study"
        )
    study.tell(pd.DataFrame({"run": [7], "value": np.nan, "n_inner": 0}), replace=True)
    study.run(portfolio.model, checkpoint=tmp_path / "study")
    assert RiskStudy.load(tmp_path / "study").runs_["value"].min() > 0


def test_a_model_that_changes_its_sign_is_noticed(portfolio):
    study = portfolio.study(n_rounds=2)
    study.tell(portfolio.model(study.ask()))
    with pytest.warns(DataWarning, match="opposite sign"):
        study.run(lambda request: -portfolio.model(request))
