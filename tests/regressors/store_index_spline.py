"""Write a blend with an index spline, and its predictions, to stored/<name>.

Run this once for each new version of the file format. Never rewrite an existing folder, because it
represents the files that users already have.
"""

import gzip
import json
import sys
from pathlib import Path

import numpy as np

from sklearn_lsmc import BayesianLSMCRegressor
from sklearn_lsmc.persistence import save_proxy

X = np.random.default_rng(0).uniform(-2, 2, (120, 30))
y = np.exp(X @ 0.5 ** np.arange(30) / 4)
proxy = BayesianLSMCRegressor(exact=True, random_state=0).fit(X, y)
assert "index spline" in proxy.leaderboard_.index

folder = Path(__file__).parent / "stored" / sys.argv[1]
folder.mkdir(parents=True)
save_proxy(proxy, folder / "proxy.json")
(folder / "proxy.json.gz").write_bytes(gzip.compress((folder / "proxy.json").read_bytes()))
(folder / "proxy.json").unlink()
values, errors = proxy.predict(X[:5] / 2, return_std=True)
expected = {"X": (X[:5] / 2).tolist(), "values": values.tolist(), "errors": errors.tolist()}
(folder / "expected").write_text(json.dumps(expected))
