"""Time and memory from 1e5 to 1e7 rows, and the gain from a second worker.

Memory is the peak that tracemalloc sees, which includes NumPy's arrays, less the result.
"""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from _common import seconds, show
from threadpoolctl import threadpool_limits

import sklearn_lsmc as lsmc
from sklearn_lsmc import simulators

heston, SIZES = simulators.HestonSimulator(), (10**5, 10**6, 10**7)
X, y = heston.sample(SIZES[-1], random_state=0, n_jobs=-1)


def megabytes(call):
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    parts = result if isinstance(result, tuple) else [result]
    return (peak - sum(getattr(part, "nbytes", 0) for part in parts)) / 1e6


plain, local = lsmc.LSMCRegressor(3), lsmc.ResponseClusteredRegressor(joint=False)
jobs = {
    "simulate Heston": lambda n: heston.sample(n, random_state=0),
    "fit cubic": lambda n: plain.fit(X[:n], y[:n]),
    "predict cubic": lambda n: plain.predict(X[:n]),
    "fit local": lambda n: local.fit(X[:n], y[:n]),
    "predict local": lambda n: local.predict(X[:n]),
}
with threadpool_limits(1):
    # The budget gives even the largest predictions a dozen calls to take the median of.
    times = {
        name: seconds(*(partial(job, n) for n in SIZES), budget=20) for name, job in jobs.items()
    }
table = pd.DataFrame(times, index=SIZES).T
growth = {"first step": table[10**6] / table[10**5], "second step": table[10**7] / table[10**6]}
show("Seconds on one thread, and their growth", table.assign(**growth))

serial, parallel = seconds(*(partial(heston.sample, 4_000_000, n_jobs=n) for n in (1, 2)))
print(f"\nTwo workers simulate 4e6 Heston rows {serial / parallel:.2f} times as fast as one")

wide = np.random.default_rng(0).normal(size=(10**6, 13))
response = np.tanh(wide[:, :3].sum(axis=1)) + np.random.default_rng(1).normal(size=len(wide))
memory = {
    "fit LSMCRegressor, 1e6 x 13, cubic": megabytes(partial(plain.fit, wide, response)),
    "fit ResponseClusteredRegressor, 1e7 x 2": megabytes(partial(local.fit, X, y)),
}
regressors = [getattr(lsmc, n)() for n in lsmc.regressors.__all__ if n != "AnchoredRegressor"]
for model in [plain, *regressors]:
    memory[f"predict {model}, 1e6 x 13"] = megabytes(
        partial(model.fit(wide[:20_000], response[:20_000]).predict, wide)
    )
for model in regressors:
    memory[f"predict {model}, 1e7 x 2"] = megabytes(
        partial(model.fit(X[:20_000], y[:20_000]).predict, X)
    )
products = {name: getattr(simulators, name)() for name in simulators.__all__ if name != "Simulator"}
products["Bermudan swaption"] = simulators.SwaptionSimulator("bermudan")
products["five-asset max-call"] = simulators.BermudanOptionSimulator("max_call", n_assets=5)
for name, product in products.items():
    memory[f"sample {name}, 1e6"] = megabytes(partial(product.sample, 10**6))
memory["sample HestonSimulator, 1e7"] = megabytes(partial(heston.sample, 10**7))
memory["sample HestonSimulator, 2^20 Sobol"] = megabytes(
    partial(heston.sample, 2**20, sampler="sobol")
)
memory["sample HestonSimulator, 4 x 1e6 inner"] = megabytes(
    partial(heston.sample, 4, n_inner=10**6)
)
show("Peak MB beyond inputs and outputs", {"MB": memory})
