"""Studies whose results have shocks or controls."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_lsmc import DataWarning, ValueAtRisk
from sklearn_lsmc.simulators import PutSimulator


def paths(portfolio, request, antithetic=False):
    """One row per path. Noise with a standard deviation of 0.1 is unrelated to the shock z."""
    rows = request.loc[request.index.repeat(request["n_inner"])]
    pairs = zip(request["seed"], request["n_inner"], strict=True)
    z = np.vstack([np.random.default_rng(seed).normal(size=(n, 2)) for seed, n in pairs])
    if antithetic:
        z[1::2] = -z[::2]
    noise = z[:, 0] + (z[:, 0] ** 2 - 1) / 2 + 0.1 * z[:, 1]
    number = rows.groupby("run").cumcount() + 1
    columns = {"path": number, "value": portfolio.exact(rows) + noise, "z": z[:, 0]}
    return pd.DataFrame(columns | {"square": z[:, 0] ** 2 - 1}).reset_index()


def means(portfolio, request):
    return paths(portfolio, request).groupby("run").mean().drop(columns="path")


def standardised_error(study, portfolio):
    """The figure's error, in its own standard errors."""
    estimate, exact = (
        study.estimate(),
        portfolio.measure(portfolio.exact(portfolio.scenarios[:1_000])),
    )
    return abs(estimate.value - exact) / estimate.sources["proxy"]


@pytest.mark.parametrize(
    ("model", "columns"), [(paths, {"shocks": ["z"]}), (means, {"controls": ["z", "square"]})]
)
def test_the_error_falls_and_the_history_and_the_report_say_so(portfolio, tmp_path, model, columns):
    study, plain = portfolio.small(3_000, max_scenarios=300, **columns), portfolio.small(3_000)
    errors = [
        each.run(lambda r: model(portfolio, r), n_parts=1).sources["proxy"]
        for each in (study, plain)
    ]
    assert errors[0] < errors[1] / 3
    assert standardised_error(study, portfolio) < 3
    last = study.runs_.query("round == 2")
    exact = portfolio.exact(portfolio.scenarios).to_numpy()[last["scenario"]]
    gain = np.mean((last["value"] - exact) ** 2) / np.mean((last["denoised"] - exact) ** 2)
    # With few rows, misfit of the mean counts as noise, so the reported factor tends to be too low.
    assert 10 < study.history_["noise_reduction"].iloc[-1] < 1.5 * gain
    assert "noise_reduction" not in plain.history_
    assert "of the variance is from the scenarios" in repr(study.estimate())
    study.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<th>Noise reduction</th>" in page.replace(' scope="col"', "")
    assert "More scenarios would narrow the interval" in page


def test_storing_keeps_the_figure_and_a_finished_file_drops_the_shocks(portfolio, stored, tmp_path):
    unbroken, study = (portfolio.small(1_500, shocks=["z"], n_rounds=3) for _ in range(2))
    unbroken.run(lambda request: paths(portfolio, request), n_parts=1)
    while not study.done:
        results = paths(portfolio, study.ask()).sample(frac=1, random_state=0)
        with pytest.warns(UserWarning, match="no value yet"):
            study = stored(study.tell(results[:-30]))
        study.save(tmp_path / "open")
        study = stored(study.tell(results[-30:]))
    assert study.estimate() == unbroken.estimate()
    study.save(tmp_path / "done")
    assert (tmp_path / "done").stat().st_size < (tmp_path / "open").stat().st_size


def test_corrected_runs_are_denoised_again(portfolio):
    study = portfolio.small(1_500, shocks=["z"], n_rounds=1)
    results = paths(portfolio, study.ask())
    before = study.tell(results).estimate()
    after = study.tell(results.assign(value=results["value"] + 5), replace=True).estimate()
    assert after.value - before.value == pytest.approx(5, abs=2 * before.sources["proxy"])
    assert study.history_["noise_reduction"].item() > 20


def test_antithetic_paths_give_a_valid_standard_error(portfolio):
    study = portfolio.small(3_000, shocks=["z"], n_inner=range(2, 100, 2))
    study.run(lambda request: paths(portfolio, request, antithetic=True), n_parts=1)
    assert standardised_error(study, portfolio) < 3
    assert study.history_["noise_reduction"].iloc[-1] > 20


def test_one_set_of_paths_for_every_run_widens_the_error(portfolio):
    study = portfolio.small(4_000, shocks=["z"], n_inner=25)
    with pytest.warns(DataWarning, match="Only 25 of these .* inner paths"):
        estimate = study.run(lambda request: paths(portfolio, request.assign(seed=1)), n_parts=1)
    assert estimate.sources["proxy"] == pytest.approx(np.sqrt(1.51 / 25), rel=0.5)
    assert standardised_error(study, portfolio) < 3


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda r: r.assign(z=norm.cdf(r["z"])), "shock 'z' .* looks uniform"),
        (lambda r: r.assign(square=r["square"] + 1), "control 'square' has a mean of"),
        (lambda r: r.drop(columns="z"), "no column named 'z'"),
        (lambda r: r.assign(z=r["z"].mask(r.index == 0)), "'z' is blank or not finite in run 1"),
        (lambda r: r.drop(columns="path").groupby("run").mean(), "one row per path.*controls="),
    ],
)
def test_faulty_columns_are_refused_by_name(portfolio, unchanged, corrupt, message):
    study = portfolio.small(2_000, shocks=["z"], controls=["square"])
    results = corrupt(paths(portfolio, study.ask()))
    with unchanged(study, message):
        study.tell(results)


def test_faulty_controls_are_never_used(portfolio):
    study = portfolio.small(2_000, controls=["z"])
    results = paths(portfolio, study.ask())
    with pytest.warns(DataWarning, match="used as they are"):
        study.tell(results.assign(z=results["z"] + 1), check=False)
    assert "denoised" not in study.runs_


@pytest.mark.parametrize("columns", [["seed"], ["equity"], ["z", "z"], np.zeros((3, 2))])
def test_the_columns_need_names_of_their_own(portfolio, columns):
    with pytest.raises(ValueError, match="cannot name a shock|must be the names of columns"):
        portfolio.small(shocks=columns)


def test_a_simulator_is_denoised_by_default(portfolio):
    put, var = PutSimulator(), ValueAtRisk(0.98, "lower")
    scenarios = put.sample_scenarios(2_000, as_frame=True, random_state=0)
    errors = {}
    for options in ({"denoise": False}, {}):
        study = portfolio.small(3_000, scenarios=scenarios, measure=var, max_scenarios=400)
        estimate = study.run(put, sampler="random" if options else "sobol", n_parts=2, **options)
        errors[bool(options)] = estimate.sources["proxy"]
        assert abs(estimate.value - var(put.exact_value(scenarios))) < 3 * errors[bool(options)]
    assert errors[False] < errors[True] / 3
