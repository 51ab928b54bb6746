"""AutoLSMCRegressor on the digitals: its time by rows, and how far its predictions reach."""

import time

import pandas as pd
from _books import BOOKS
from _common import rmse, show
from threadpoolctl import threadpool_limits

from sklearn_lsmc import AutoLSMCRegressor

book, _ = BOOKS["digitals"]
scenarios = book.sample(100_000, random_state=100)[0]
exact = book.exact_value(scenarios)

rows = {}
for n_rows in (2_048, 4_096, 8_192, 16_384, 32_768, 65_536):
    sample = book.sample(n_rows, random_state=0)
    with threadpool_limits(1):
        start = time.process_time()
        proxy = AutoLSMCRegressor(random_state=0).fit(*sample)
        seconds = time.process_time() - start
    values = proxy.predict(scenarios)
    rows[n_rows] = {"seconds": seconds, "largest": values.max(), "rmse": rmse(values - exact)}
table = pd.DataFrame(rows).T.rename_axis("rows")
table.insert(1, "growth", table["seconds"] / table["seconds"].shift())
show(f"Digitals that pay at most {book.amounts.sum():g}, on one thread", table)
