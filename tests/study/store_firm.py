"""Write a firm's covered study and its next quarter to stored_firms/<name>.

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
    tables = [study.distribution([0.5, 0.9]), study.allocate(), study.stress_test()]
    tables += [study.change(market=market)] if name == "quarter" else []
    return [table.iloc[:, 0].tolist() for table in tables]


if __name__ == "__main__":
    folder = Path(__file__).parent / "stored_firms" / sys.argv[1]
    folder.mkdir(parents=True)
    study = STAGES["new_study"](lines=["life", "motor"], known=known, total=total, base=[0, 0])
    study.cover(stresses={"up": market}, modules={"first": ["a"]}).run(STAGES["model_with_lines"])
    quarter = study.roll_forward(3_000, random_state=1)
    quarter.run(STAGES["model_with_lines"])
    for name, each in {"year_end": study, "quarter": quarter}.items():
        each.save(folder / f"{name}.zip")
        (folder / f"{name}.json").write_text(json.dumps(facts(each, name)))
