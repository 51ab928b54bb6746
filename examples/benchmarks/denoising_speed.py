"""The time and the extra memory of ``denoise``, on options on twenty stocks."""

import tracemalloc

import numpy as np
import pandas as pd
from _books import TwentyOptions
from _common import show, timed

from sklearn_lsmc import denoise

book, rng = TwentyOptions(), np.random.default_rng(0)
rows = []
for n_paths, n_steps in [(65_536, 1), (250_000, 5), (1_000_000, 5)]:
    X = book.sample_scenarios(n_paths, random_state=0)
    shocks = rng.standard_normal((n_paths, n_steps, 20))
    y = book.inner(X, shocks.sum(axis=1) / np.sqrt(n_steps))
    tracemalloc.start()
    values, seconds = timed(denoise, X, y, shocks=shocks.reshape(n_paths, -1), random_state=0)
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    exact = book.exact_value(X)
    rows.append([n_paths, 20 * n_steps, seconds, peak, np.var(y - exact) / np.var(values - exact)])
show("denoise", pd.DataFrame(rows, columns=["paths", "shocks", "seconds", "GB", "gain"]))
