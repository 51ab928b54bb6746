"""Pickle one of every public object that is no estimator, with its results, to objects/<name>.

Run it once for a release that adds such objects. Never rewrite a folder: the files in it stand for
those that users hold.
"""

import dataclasses
import json
import pickle
import sys
from pathlib import Path

import cloudpickle
import numpy as np

import sklearn_lsmc as lsmc
from sklearn_lsmc import diagnostics, estimation, exercise, horizons, simulators
from sklearn_lsmc.persistence import save_proxy

X = np.sin(np.arange(120.0) ** 2).reshape(60, 2)
Y = X[:, 0] + X[:, 1] ** 2 + np.cos(np.arange(60.0) ** 2) / 4


def own_simulator():
    class Forward(simulators.Simulator):
        feature_names, tail = ("spot",), "lower"
        n_outer_shocks = n_inner_shocks = 1

        def outer(self, z):
            return 100 + 20 * z

        def inner(self, X, z):
            return X[:, 0] + 20 * z[:, 0]

    return Forward()


def objects():
    exercisable = {"policy_paths": 512}
    put = simulators.BermudanOptionSimulator(n_dates=4, **exercisable)
    paths = put.sample_paths(400, random_state=0)
    var = lsmc.ValueAtRisk(0.9, "lower")
    shocks = np.random.default_rng(0).normal(size=(1_000, 4))
    spots = 36 * np.exp(np.cumsum(0.2 * shocks - 0.02, axis=1))
    drivers = {"shocks": shocks, "martingales": spots}
    spline = lsmc.SplineLSMCRegressor(4).fit(X, Y)
    values = estimation.uncertain_values(spline, X, random_state=0)
    return {
        "heston": simulators.HestonSimulator("bull_trap"),
        "endowment": simulators.ParticipatingEndowmentSimulator(),
        "gmib": simulators.GMIBSimulator(),
        "put": simulators.PutSimulator(strike=97.0),
        "barrier": simulators.HedgedBarrierSimulator(n_assets=2),
        "rainbow": simulators.RainbowSimulator(0.9),
        "bermudan": put,
        "max_call": simulators.BermudanOptionSimulator("max_call", n_dates=3, **exercisable),
        "swaption": simulators.SwaptionSimulator(
            "bermudan", forwards=(0.02, 0.025, 0.03, 0.032, 0.035), **exercisable
        ),
        "var": var,
        "shortfall": lsmc.ExpectedShortfall(0.8),
        "probability": lsmc.ExceedanceProbability(0.5),
        "excess": lsmc.ExpectedExcess(0.5, "lower"),
        "scorer": lsmc.RiskMeasureScorer(var),
        "scorer_with_reference": lsmc.RiskMeasureScorer(var, reference=(X, X[:, 0])),
        "scorer_of_tail": lsmc.RiskMeasureScorer(var, reference=(X, X[:, 0]), error="tail"),
        "estimate": estimation.nested_risk(simulators.PutSimulator(), var, 8_000, random_state=0),
        "backtest": estimation.backtest(0.0, Y, var),
        "taylor": estimation.taylor_proxy(lambda X: X[:, 0] * X[:, 1], [2.0, 3.0], order=2),
        "policy": lsmc.LongstaffSchwartzPolicy().fit(*paths),
        "own_policy": lsmc.LongstaffSchwartzPolicy(lsmc.AdaptiveLSMCRegressor()).fit(*paths),
        "paths": horizons.PathRegressor(random_state=0).fit(paths[0], exercise_values=paths[1]),
        "paths_with_drivers": horizons.PathRegressor(random_state=0).fit(
            spots, exercise_values=np.maximum(40 - spots, 0), **drivers
        ),
        "paths_own_estimator": horizons.PathRegressor(lsmc.LSMCRegressor(), random_state=0).fit(
            paths[0], exercise_values=paths[1]
        ),
        "uncertain_values": (2 * values - X[:, 0]).apply(np.abs),
        "validation_report": diagnostics.validation_report(spline, X, Y),
        "price_bounds": exercise.price_bounds(put, n_paths=256, n_inner=8, random_state=0),
        "partial_fit": lsmc.LSMCRegressor(2).partial_fit(X[:30], Y[:30]),
    }


def results(item):
    """Use an object, on inputs that no random generator makes."""
    if isinstance(item, simulators.Simulator):
        shocks = np.sin(np.arange(6 * (item.n_outer_shocks + item.n_inner_shocks)) ** 2.0)
        outer, inner = np.split(shocks.reshape(6, -1), [item.n_outer_shocks], axis=1)
        scenarios = item.outer(outer)
        flows = item.inner(scenarios, inner)
        return [*scenarios.ravel(), *flows, getattr(item, "initial_value", 0.0)]
    if isinstance(item, lsmc.RiskMeasureScorer):
        return [item(lsmc.LSMCRegressor(1).fit(X, Y), X, Y)]
    spots = 34 + 5 * X.reshape(30, 4)
    if isinstance(item, horizons.PathRegressor):
        options = {"exercise_values": np.maximum(40 - spots, 0)}
        profile = horizons.risk_profile(item, spots, lsmc.ExpectedExcess(0), **options)
        return list(profile.to_numpy().ravel())
    if isinstance(item, lsmc.LongstaffSchwartzPolicy):
        return list(item.cash_flows(spots, np.maximum(40 - spots, 0)))
    if isinstance(item, estimation.UncertainValues):
        return [*item.value, item.mean().value]
    if isinstance(item, diagnostics.ValidationReport):
        return [item.kl_divergence, *item.bands.select_dtypes("number").to_numpy().ravel()]
    if isinstance(item, exercise.PriceBounds):
        return [*item.interval, item.lower.value, item.upper.std_error, item.levels.sum()]
    if isinstance(item, lsmc.LSMCRegressor):
        return list(item.partial_fit(X[30:], Y[30:]).predict(X))
    if hasattr(item, "predict"):
        return list(item.predict(X))
    if callable(item):
        return [item(Y), item(Y, np.arange(60) % 3)]
    fields = dataclasses.asdict(item).values()
    return [*item.interval, *(field for field in fields if isinstance(field, float))]


if __name__ == "__main__":
    folder = Path(__file__).parent / "objects" / sys.argv[1]
    folder.mkdir(parents=True)
    expected = {}
    for name, item in (objects() | {"own_simulator": own_simulator()}).items():
        if isinstance(item, simulators.Simulator):
            results(item)  # Fills its caches, whose classes the pickle then names.
        # A notebook's class travels by value, and names the module of its base class.
        data = (cloudpickle if name == "own_simulator" else pickle).dumps(item, 5)
        (folder / f"{name}.pkl").write_bytes(data)
        if isinstance(item, horizons.PathRegressor):
            save_proxy(item, folder / f"{name}.json")
        expected[name] = list(map(float, results(pickle.loads(data))))
    (folder / "expected").write_text(json.dumps(expected))
