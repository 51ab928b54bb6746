"""What the staged fit's ``clip`` and ``shrink_gate`` each do to a capital figure.

Errors are in percent of the capital, and negative where the proxy understates it.
"""

import numpy as np
import pandas as pd
from _books import BOOKS, capital
from _common import rmse, show

from sklearn_lsmc import ResponseClusteredRegressor

SETTINGS = {
    "default": {},
    "no clip": {"clip": False, "shrink_gate": True},
    "no ridge": {"shrink_gate": False},
    "neither": {"clip": False},
    "degree 2": {"degree": 2},
    "degree 2, no clip": {"degree": 2, "clip": False, "shrink_gate": True},
    "6 clusters": {"n_clusters": 6},
}
N_ROWS, N_SEEDS = 16_384, 5

errors = {}
for name, (book, measure) in BOOKS.items():
    scenarios = book.sample(100_000, random_state=100)[0]
    exact = np.asarray(book.exact_value(scenarios))
    outward = 100 * np.sign(measure(exact) - exact.mean()) / capital(measure, exact)
    samples = [book.sample(N_ROWS, random_state=seed) for seed in range(N_SEEDS)]
    for label, settings in SETTINGS.items():
        proxies = (
            ResponseClusteredRegressor(joint=False, **settings).fit(*sample) for sample in samples
        )
        figures = np.array([measure(proxy.predict(scenarios)) for proxy in proxies])
        errors[name, label] = outward * (figures - measure(exact))

for title, summary in (("Mean error", np.mean), ("Root mean squared error", rmse)):
    table = {label: {name: summary(errors[name, label]) for name in BOOKS} for label in SETTINGS}
    show(title, pd.DataFrame(table).round(1))
