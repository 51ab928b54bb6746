"""Scripts that are run again, interrupted, or run side by side."""

import os
import threading
import time
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from pandas.testing import assert_frame_equal

from sklearn_lsmc import ExtrapolationWarning, LSMCRegressor, RiskStudy
from sklearn_lsmc.simulators import PutSimulator


@pytest.fixture
def file(tmp_path):
    return tmp_path / "study"


@pytest.mark.parametrize("uses_seeds", [True, False])
def test_only_the_same_model_resumes(portfolio, file, rng, uses_seeds):
    def model(request):
        if uses_seeds:
            return portfolio.model(request)
        return portfolio.exact(request) + rng.normal(size=len(request)) / np.sqrt(
            request["n_inner"]
        )

    first = portfolio.small().run(model, checkpoint=file, n_parts=1)
    content = file.read_bytes()
    with pytest.raises(ValueError, match="model has changed"):
        portfolio.small().run(lambda request: model(request) + 3, checkpoint=file)
    assert file.read_bytes() == content
    assert portfolio.small().run(model, checkpoint=file) == first


def test_a_changed_simulator_is_refused(portfolio, file):
    put = PutSimulator()
    options = {"scenarios": put.sample_scenarios(1_000, as_frame=True, random_state=0)}
    first = portfolio.small(6_400, **options).run(put, checkpoint=file, n_parts=2)
    assert portfolio.small(6_400, **options).run(put, checkpoint=file) == first
    with pytest.raises(ValueError, match="model has changed"):
        portfolio.small(6_400, **options).run(PutSimulator(strike=2 * put.strike), checkpoint=file)


def test_a_script_resumes_without_a_seed_or_with_scenarios_parsed_differently(portfolio, file):
    first = portfolio.small().run(portfolio.model, checkpoint=file, n_parts=1)
    for options in (
        {"random_state": None},
        {"scenarios": portfolio.scenarios[:1_000] * (1 + 1e-12)},
    ):
        assert portfolio.small(**options).run(portfolio.model, checkpoint=file) == first


def test_a_script_that_is_run_again_does_not_extend_twice(portfolio, file):
    def script():
        study = portfolio.small()
        study.run(portfolio.model, checkpoint=file, n_parts=1)
        study.extend(500).run(portfolio.model, checkpoint=file, n_parts=1)
        return study

    first = script()
    with pytest.warns(UserWarning, match="already extended by 500"):
        again = script()
    assert (again.budget, again.estimate()) == (1_300, first.estimate())
    assert again.extend(500).budget == 1_800


def test_an_interruption_keeps_the_parts_that_finished_after_the_first(portfolio, file):
    others = threading.Semaphore(0)

    def model(request):
        if 1 not in request.index:
            others.release()
            return portfolio.model(request)
        for _ in range(15):
            others.acquire(timeout=10)
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline:
            if RiskStudy.load(file).runs_["value"].isna().sum() == len(request):
                break
            time.sleep(0.05)
        raise KeyboardInterrupt

    study = portfolio.small()
    n_runs = len(study.ask())
    with parallel_config("threading"), pytest.raises(KeyboardInterrupt):
        study.run(model, n_jobs=2, checkpoint=file)
    assert len(RiskStudy.load(file).ask()) == -(-n_runs // 16)


def test_a_study_saved_before_ask_gives_the_same_request(portfolio, stored, unchanged):
    study = portfolio.small(random_state=None)
    earlier, request = stored(study), study.ask()
    with unchanged(earlier, r"call ask\(\) first\. This gives the same request"):
        earlier.tell(portfolio.model(request))
    assert_frame_equal(earlier.ask(), request)


def test_a_second_save_does_not_lose_the_results_of_the_first(portfolio, file):
    study = portfolio.small()
    values = portfolio.model(study.ask())
    study.save(file)
    one, other = RiskStudy.load(file), RiskStudy.load(file)
    for each, part in ((one, values[:30]), (other, values[30:])):
        with pytest.warns(UserWarning, match="no value yet"):
            each.tell(part)
    one.save(file)
    with pytest.raises(ValueError, match="Someone else has saved"):
        other.save(file)
    RiskStudy.load(file).tell(values[30:]).save(file)
    assert RiskStudy.load(file).runs_["value"].tolist() == values.tolist()


def test_a_file_that_is_busy_for_a_moment_is_saved(portfolio, file, monkeypatch):
    replace, failures = os.replace, [PermissionError("in use")] * 2

    def flaky(*paths):
        if failures:
            raise failures.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    portfolio.small().save(file)
    assert RiskStudy.load(file).budget == 800
    assert os.listdir(file.parent) == [file.name]


def test_a_workers_own_error_reaches_the_user(portfolio):
    class LicenceError(Exception):
        def __init__(self, server, days):
            super().__init__(f"The licence of {server} expired {days} days ago.")

    def model(request):
        if 1 in request.index:
            raise LicenceError("north", 3)
        return request["equity"]

    study = portfolio.small()
    with pytest.raises(LicenceError, match="north expired 3 days ago"):
        study.run(model, n_jobs=2, n_parts=2)
    assert study.runs_["value"].count() == len(study.runs_) // 2


def test_a_model_that_extrapolates_a_proxy_still_warns(portfolio):
    X = portfolio.scenarios[:200] / 10
    proxy = LSMCRegressor(1).fit(X, portfolio.exact(X))

    def model(request):
        return proxy.predict(request[X.columns]) + portfolio.model(request)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        portfolio.small(n_rounds=1).run(model, n_parts=1)
    assert [each.category for each in caught] == [ExtrapolationWarning]
