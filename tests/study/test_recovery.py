"""Situations in which results could be lost, or a model could be misjudged."""

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import DataWarning, RiskStudy


def test_stated_noise_overrules_twins_that_agree(portfolio):
    study = portfolio.study(base=[0, 0], n_inner=5)
    with pytest.warns(DataWarning, match="equal values"):
        study.tell(portfolio.exact(study.ask()).to_frame("value").assign(std_error=0.1))
    study.ask()
    assert (study.runs_.query("round == 2")["purpose"] == "base").mean() > 0.2


def test_a_model_that_only_seems_exact_keeps_being_tested(portfolio):
    study = portfolio.study()
    with pytest.warns(DataWarning, match="equal values"):
        study.tell(portfolio.exact(study.ask()))
    assert study.ask().duplicated(["equity", "Zins (10J)"]).sum() >= 8


@pytest.mark.parametrize("first_tries_a_checkpoint", [False, True])
def test_different_extensions_do_not_overwrite_each_other(
    portfolio, tmp_path, first_tries_a_checkpoint
):
    path, study = tmp_path / "study", portfolio.study()
    study.run(portfolio.model, checkpoint=path)
    mine, theirs = RiskStudy.load(path).extend(2_000), RiskStudy.load(path).extend(1_000)
    theirs.run(portfolio.model, checkpoint=path)
    if first_tries_a_checkpoint:
        with pytest.raises(ValueError, match="holds another study"):
            mine.run(portfolio.model, checkpoint=path)
    with pytest.raises(ValueError, match="Someone else has saved"):
        mine.save(path)
    assert RiskStudy.load(path).spent_ == theirs.spent_


def test_a_function_may_convert_a_factor_but_not_reorder_the_rows(portfolio):
    def converting(request):
        return request.assign(value=portfolio.model(request), equity=-request["equity"])

    def sorting(request):
        results = request.assign(value=portfolio.model(request)).drop(columns="seed")
        return results.sort_values("value").reset_index(drop=True)

    with pytest.warns(DataWarning, match="may have converted"):
        assert portfolio.study().run(converting) == portfolio.study().run(portfolio.model)
    with pytest.raises(ValueError, match="factor 'equity' in results differs from the request"):
        portfolio.study().run(sorting)


def test_validation_avoids_copies_of_fitted_scenarios(portfolio):
    study = portfolio.study(
        scenarios=pd.concat([portfolio.scenarios[:1_500]] * 2, ignore_index=True)
    )
    with pytest.warns(DataWarning, match="each occurs about 2 times"):
        study.run(portfolio.model)
    fitted = portfolio.scenarios["equity"].to_numpy()[study.runs_["scenario"] % 1_500]
    assert not np.isin(study.ask_validation()["equity"], fitted).any()


def test_single_paths_that_state_no_error_are_not_exact_in_validation(portfolio):
    def model(request):
        return portfolio.model(request).to_frame("value").assign(std_error=0.0)

    study = portfolio.study(600, n_inner=1)
    study.run(model)
    study.tell(model(study.ask_validation(4, n_inner=50)))
    assert study.validation_.scenarios["std_error"].mean() == pytest.approx(50**-0.5, rel=0.25)
