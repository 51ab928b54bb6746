"""Fit times of the term selectors against scikit-learn's LassoCV on the same cubic terms.

With many more rows than terms, ``precompute=True`` speeds up LassoCV's last fit, so the insurer
data is timed against both that and the default.
"""

import os
from functools import partial

import pandas as pd
from _common import insurer, polynomial, seconds, show
from sklearn.linear_model import LassoCV
from threadpoolctl import threadpool_limits

from sklearn_lsmc import AdaptiveLSMCRegressor, LassoLSMCRegressor
from sklearn_lsmc.simulators import RainbowSimulator

cases = {
    f"lasso, rainbow at {strike}": (
        LassoLSMCRegressor(),
        LassoCV(cv=20),
        RainbowSimulator(strike).sample(10_000, random_state=0),
    )
    for strike in (1.0, 0.9)
}
if "INSURER_DATA" in os.environ:
    for precompute in ("auto", True):
        peer = LassoCV(cv=5, precompute=precompute)
        name = f"adaptive, insurer, precompute={precompute}"
        cases[name] = AdaptiveLSMCRegressor(), peer, insurer("train")

rows = {}
for name, (ours, peer, sample) in cases.items():
    for threads in sorted({1, os.cpu_count()}):
        with threadpool_limits(threads):
            fit, peer_fit = seconds(*(partial(m.fit, *sample) for m in (ours, polynomial(3, peer))))
        rows[name, threads] = {"seconds": fit, "LassoCV seconds": peer_fit, "ratio": peer_fit / fit}
show("Fit times", pd.DataFrame(rows).T.rename_axis(["case", "threads"]))
