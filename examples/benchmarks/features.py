"""The time of every public feature on one thread, as a multiple of its natural baseline.

The inputs are a random portfolio of 8 factors with 8,192 rows, and one of 20 factors with 131,072
rows. Each is passed as arrays and as data frames, and the table shows the slower of the two. To
time only some features, give the start of their names.
"""

import pickle
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from _common import polynomial, show, timed
from _portfolios import RandomPortfolio
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import sklearn_lsmc as lsmc
from sklearn_lsmc import attribution, basis, diagnostics, estimation, persistence, reporting

#: The seed of each portfolio, and its number of rows.
INPUTS = {"small": (3_016, 8_192), "large": (3_000, 131_072)}
#: A quick call is repeated for about this many seconds, and its median time is taken.
PATIENCE = 0.2


def calls_of(seed, n_rows, as_frames, folder):
    """Return each feature's call, and the name of its baseline."""
    portfolio, rng = RandomPortfolio(seed), np.random.default_rng(seed)
    var, S, X = portfolio.measure, portfolio.real_world(n_rows), portfolio.real_world(2 * n_rows)
    X, z = X[n_rows:], rng.normal(size=(n_rows, portfolio.n_inner_shocks))
    Y = portfolio.inner_lines(X, z)
    y, exact = Y.sum(axis=1), portfolio.exact_value(S[:500])
    if as_frames:
        X, S, Y = (pd.DataFrame(e).add_prefix(k) for e, k in zip((X, S, Y), "xxl", strict=True))
    models = {
        "quadratic": lsmc.LSMCRegressor(2),
        "adaptive": lsmc.AdaptiveLSMCRegressor(),
        "lasso": lsmc.LassoLSMCRegressor(degree=2),
        "two passes": lsmc.WeightedTwoPassRegressor(var, estimator=lsmc.LSMCRegressor(2)),
        "spline": lsmc.SplineLSMCRegressor(),
        "staged": lsmc.ResponseClusteredRegressor(joint=False),
        "local": lsmc.ResponseClusteredRegressor(),
        "CV": lsmc.ResponseClusteredRegressorCV(random_state=0),
        "blend": lsmc.BayesianLSMCRegressor(random_state=0),
        "auto": lsmc.AutoLSMCRegressor(random_state=0),
    }
    models["Pipeline"] = make_pipeline(StandardScaler(), clone(models["CV"]))
    fitted = cache(lambda name: clone(models[name]).fit(X, y))

    def search(scoring, joint, n_jobs=None):
        """The values differ a little in each call, so that no earlier pilot fit is reused."""
        grid = {"n_clusters": [2, 4]} if joint else {"n_clusters": [2, 3, 4], "degree": [1, 2]}
        model = lsmc.ResponseClusteredRegressor(gate_degree=1, joint=joint)
        return GridSearchCV(model, grid, scoring=scoring, cv=3, n_jobs=n_jobs).fit(
            X, y + rng.random()
        )

    def table():
        return lsmc.RiskStudy.from_results(S, var, X, Y, random_state=0)

    study, file = cache(table), folder / "file"
    calls = {"fit scikit-learn's quadratic": (lambda: polynomial(2).fit(X, y), None)}
    for name in models:
        baseline = "fit CV" if name in ("Pipeline", "auto") else "fit scikit-learn's quadratic"
        calls[f"fit {name}"] = lambda name=name: clone(models[name]).fit(X, y), baseline
    for name in ("CV", "blend", "local", "Pipeline"):
        of_proxy = {
            "predict": lambda p: p.predict(S),
            "return_std": lambda p: p.predict(S, return_std=True),
            "mean": lambda p: estimation.uncertain_values(p, S, random_state=0).mean(),
            "posterior_risk": lambda p: estimation.posterior_risk(p, S, var, random_state=0),
            "validation_report": lambda p: diagnostics.validation_report(p, S[:500], exact),
            "risk_contributions": lambda p: attribution.risk_contributions(p, S, var),
            "save and load": lambda p: (
                persistence.save_proxy(p, file),
                persistence.load_proxy(file),
            ),
            "pickle": lambda p: pickle.loads(pickle.dumps(p)),
            "export_source": persistence.export_source,
        }
        for label, call in of_proxy.items():
            is_stored = label in ("save and load", "pickle", "export_source")
            baseline = None if label == "predict" else f"{'fit' if is_stored else 'predict'} {name}"
            calls[f"{label} {name}"] = lambda call=call, name=name: call(fitted(name)), baseline
    for kind, options in {"joint": [True], "joint, n_jobs=2": [True, 2], "staged": [False]}.items():
        calls[f"search by R2, {kind}"] = partial(search, "r2", *options), None
        ours = partial(search, lsmc.RiskMeasureScorer(var), *options)
        calls[f"search by our scorer, {kind}"] = ours, f"search by R2, {kind}"
    quadratic, html = models["quadratic"], folder / "report.html"
    return calls | {
        "bootstrap_risk": (
            lambda: estimation.bootstrap_risk(quadratic, X, y, S, var),
            "fit quadratic",
        ),
        "screen_data": (lambda: diagnostics.screen_data(X, y), "fit quadratic"),
        "sobol_design": (lambda: basis.sobol_design(n_rows, scenarios=S), "fit quadratic"),
        "denoise": (lambda: lsmc.denoise(X, y, shocks=z, random_state=0), "fit CV"),
        "fit lines": (lambda: clone(models["blend"]).fit(X, Y), "fit blend"),
        "fit shocks": (lambda: clone(models["blend"]).fit(X, y, shocks=z), "fit blend"),
        "write_report": (
            lambda: reporting.write_report(html, fitted("blend"), S, var),
            "fit blend",
        ),
        "study of a table": (table, "fit lines"),
        "study's allocate": (lambda: study().allocate(), "study of a table"),
        "study's distribution": (lambda: study().distribution(), "study of a table"),
        "study's report": (lambda: study().report(html), "study of a table"),
        "study's save": (lambda: study().save(folder / "study.zip"), "study of a table"),
    }


def seconds_of(name, call):
    """Return a call's time. A first call may have to make a fit, or to start the workers."""
    times, is_a_fit = [timed(call)[1]], name.startswith(("fit", "search", "denoise", "study of"))
    if "n_jobs" in name or not (is_a_fit or name == "bootstrap_risk"):
        times = [timed(call)[1]]
    while sum(times) < PATIENCE:
        times.append(timed(call)[1])
    return np.median(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns, wanted = {}, tuple(sys.argv[1:] or [""])
    for size, (seed, n_rows) in INPUTS.items():
        times = []
        for as_frames in (False, True):
            with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
                calls = calls_of(seed, n_rows, as_frames, Path(folder))
                baselines = {k: other for k, (_, other) in calls.items() if k.startswith(wanted)}
                names = [name for name in calls if name in {*baselines, *baselines.values()}]
                times.append({name: seconds_of(name, calls[name][0]) for name in names})
        seconds = pd.DataFrame(times).max()
        columns[f"{size}, s"] = seconds
        columns[f"{size}, ratio"] = seconds / seconds.reindex(map(baselines.get, names)).to_numpy()
    show("Times", pd.DataFrame(columns).assign(baseline=pd.Series(baselines)))
