"""
Ha: importance sampling
=======================

The probability that an annuity guarantee is worth over 145, estimated many times. Importance
sampling removes the noise of the scenarios. Once the proxy is refitted in every run, its own error
is what remains, and only a better regression lowers that.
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
