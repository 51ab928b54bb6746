"""Write studies at every stage to stages/<name>, as study files and as pickles.

Run this once for each new format version. Never rewrite a folder, because it represents files that
users have already saved.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_lsmc import ExceedanceProbability, RiskStudy, SplineLSMCRegressor, ValueAtRisk

X = np.random.default_rng(0).normal(size=(400, 2))


def model(request):
    noise = [np.random.default_rng(seed).normal() for seed in request["seed"]]
    a, b = request.drop(columns="id", errors="ignore").to_numpy(float)[:, :2].T
    return 100 + 10 * a + 3 * b**2 + noise / np.sqrt(request["n_inner"])


def model_with_shocks(request):
    paths = request.loc[request.index.repeat(request["n_inner"])].reset_index()
    pairs = zip(request["seed"], request["n_inner"], strict=True)
    z = np.concatenate([np.random.default_rng(seed).normal(size=n) for seed, n in pairs])
    value = 100 + 10 * paths["a"] + 3 * paths["b"] ** 2 + z
    return paths.assign(path=paths.groupby("run").cumcount(), value=value, z=z, square=z**2 - 1)


def model_with_lines(request):
    motor = 3 * request["b"] ** 2
    return pd.DataFrame({"life": model(request) - motor, "motor": motor})


def new_study(**options):
    defaults = {"scenarios": pd.DataFrame(X, columns=["a", "b"]), "measure": ValueAtRisk(0.95)}
    defaults |= {"estimator": SplineLSMCRegressor(4), "n_rounds": 3, "max_scenarios": 40}
    return RiskStudy(budget=3_000, random_state=0, **defaults | options)


def studies():
    yield "new", new_study()

    study = new_study(scenarios=X, measure=ExceedanceProbability(90, "lower"))
    study.tell(model(study.ask()))
    yield "between_rounds", study

    study = new_study()
    study.tell(model(study.ask()))
    request = study.ask()
    study.tell(model(request)[:25])
    study.tell(pd.DataFrame({"run": request.index[-2:], "value": np.nan, "n_inner": 0}))
    study.estimate()
    yield "half_told", study

    study = new_study(estimator=None)
    study.run(model)
    yield "finished", study

    study = new_study()
    study.run(model)
    study.tell(study.runs_["value"][:3] + 0.5, replace=True)
    study.add(X[:30], 100 + 10 * X[:30, 0] + 3 * X[:30, 1] ** 2, n_inner=10)
    yield "corrected", study

    scenarios = pd.DataFrame(X, columns=["a", "b"]).assign(id=[f"{i:03}" for i in range(len(X))])
    study = new_study(scenarios=scenarios, id_column="id", base=[0, 0], n_inner=range(2, 101, 2))
    study.run(model)
    study.tell(model(study.ask_validation(6, n_inner=100)))
    request = study.extend(400).ask()
    study.tell(pd.DataFrame({"run": request.index[0], "path": [1, 2], "value": [101.0, np.nan]}))
    yield "real_model", study

    study = new_study(shocks=["z"], controls=["square"], n_inner=5, max_scenarios=400)
    study.tell(model_with_shocks(study.ask()))
    study.tell(model_with_shocks(study.ask())[:102])
    yield "denoised", study

    study = new_study(lines=["life", "motor"], base_value={"life": 100, "motor": 0})
    study.run(model_with_lines)
    study = study.roll_forward(
        3_000, scenarios=pd.DataFrame(X[::-1], columns=["a", "b"]), random_state=1
    )
    study.tell(model_with_lines(study.ask()))
    yield "rolled", study

    yield "base_value", new_study(base_value=103.0, n_inner=[10, 50])


def facts(study):
    """Return what must survive: the runs, the history, the proxy and any pending request."""
    found = {"runs": study.runs_, "history": study.history_}
    if study.runs_.query("n_inner > 0")["value"].isna().any():
        found["request"] = study.ask()
    found = {name: table.reset_index().to_dict("list") for name, table in found.items()}
    return found | {"done": study.done, "spent": study.spent_, "budget": study.budget}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).parent / "stages" / sys.argv[1]
    folder.mkdir(parents=True)
    for name, study in studies():
        expected = facts(study)
        if study.spent_:
            expected["estimate"] = study.estimate().value, study.estimate().std_error
        study.save(folder / f"{name}.zip")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(study, protocol=5))
        (folder / f"{name}.json").write_text(json.dumps(expected))
