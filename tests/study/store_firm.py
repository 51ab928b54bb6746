"""Write a firm's covered study, its next quarter and a study of a table to stored_firms/<name>.

Run this once for each new format version. Never rewrite a folder, because it represents files that
users have already saved.
"""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd

STAGES = runpy.run_path(str(Path(__file__).parent / "store_stages.py"))


def known(X):
    return pd.DataFrame({"bonds": 2 * X["b"]})


def total(lines):
    return lines["life"] + np.minimum(lines["motor"], 10) + lines["bonds"]


def market(X):
    return X.assign(a=X["a"] + 0.2)


def facts(study, name):
    tables = [study.distribution([0.5, 0.9]), study.allocate()]
    tables += [study.stress_test({"up": market} if name == "table" else None)]
    tables += [study.change(market=market)] if name == "quarter" else []
    return [table.iloc[:, 0].tolist() for table in tables]


if __name__ == "__main__":
    folder = Path(__file__).parent / "stored_firms" / sys.argv[1]
    folder.mkdir(parents=True)
    study = STAGES["new_study"](lines=["life", "motor"], known=known, total=total, base=[0, 0])
    study.cover(stresses={"up": market}, modules={"first": ["a"]}).run(STAGES["model_with_lines"])
    quarter = study.roll_forward(3_000, random_state=1)
    quarter.run(STAGES["model_with_lines"])
    rng = np.random.default_rng(0)
    X, scenarios = (pd.DataFrame(rng.normal(size=(1_000, 2)), columns=["a", "b"]) for _ in "12")
    exact = pd.DataFrame({"life": 3 * X["a"], "motor": 9 + X["b"]})
    options = {"known": known, "total": total, "base": [0, 0], "random_state": 0}
    values = (2 * exact + rng.normal(size=exact.shape))[100:]
    table = study.from_results(scenarios, study.measure, 2 * X[100:], values - [0, 9], **options)
    table.add_validation(X[:100], exact[:100])
    for name, each in {"year_end": study, "quarter": quarter, "table": table}.items():
        each.save(folder / f"{name}.zip")
        (folder / f"{name}.json").write_text(json.dumps(facts(each, name)))
