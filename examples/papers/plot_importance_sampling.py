"""
Ha: importance sampling
=======================

This example estimates the probability that an annuity guarantee is worth more than 145, with and
without :doc:`importance sampling </methods/importance>`. Each estimate is repeated 30 times to show
how much it varies.

The left panel uses the same proxy every time, and importance sampling removes nearly all the
variation that comes from sampling the scenarios. In the right panel, the proxy is refitted for
every estimate. Its own error then remains, and only a better regression reduces it.
"""

import matplotlib.pyplot as plt

from sklearn_lsmc import ExceedanceProbability, LSMCRegressor
from sklearn_lsmc.estimation import importance_risk
from sklearn_lsmc.simulators import GMIBSimulator

simulator, beyond, seeds = GMIBSimulator(), ExceedanceProbability(145), range(30)


def plain(proxy, seed):
    return beyond(proxy.predict(simulator.sample_scenarios(16_384, random_state=1_000 + seed)))


def aimed(proxy, seed):
    return importance_risk(proxy, simulator, beyond, n_samples=16_384, random_state=seed).value


quadratics = [LSMCRegressor(2).fit(*simulator.sample(200_000, random_state=s)) for s in seeds]
cubics = [
    LSMCRegressor(3).fit(*simulator.sample(131_072, sampler="sobol", random_state=s)) for s in seeds
]
panels = {
    "One quadratic proxy": {
        "plain": [plain(quadratics[0], s) for s in seeds],
        "importance": [aimed(quadratics[0], s) for s in seeds],
    },
    "A new proxy in every run": {
        "quadratic,\nplain": list(map(plain, quadratics, seeds)),
        "quadratic,\nimportance": list(map(aimed, quadratics, seeds)),
        "cubic on Sobol paths,\nimportance": list(map(aimed, cubics, seeds)),
    },
}

exact = importance_risk(simulator.exact_value, simulator, beyond, random_state=0).value
_, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, width_ratios=[2, 3], layout="tight")
for (title, runs), ax in zip(panels.items(), axes, strict=True):
    ax.boxplot(list(runs.values()), tick_labels=list(runs))
    ax.axhline(exact, color="k", ls="--", lw=1, label="exact")
    ax.set_title(title)
axes[0].set_ylabel("P(value > 145)")
axes[1].legend()
plt.show()
