"""
A Pipeline on a Sobol design
============================

Insurers often fit a proxy to scenarios that fill a box evenly, such as Sobol points, and then apply
it to real-world scenarios. The set of fitting scenarios is called the *design*. This example builds
a design for the three risk factors of an annuity guarantee, and fits a scikit-learn ``Pipeline``
whose polynomial terms are orthonormal on the box. A box only suits a few factors. With more,
:doc:`draw the design from the scenarios </own_data>`.
"""

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lsmc import LSMCRegressor, OrthonormalBasisTransformer, ValueAtRisk
from sklearn_lsmc.basis import gram_condition_number, sobol_design
from sklearn_lsmc.diagnostics import ProxySliceDisplay
from sklearn_lsmc.simulators import GMIBSimulator

bounds = {"log_fund": (3.8, 5.5), "short_rate": (-0.02, 0.06), "mortality": (0.0098, 0.0123)}
X = sobol_design(16_384, bounds, random_state=0)

simulator = GMIBSimulator()  # Your own cash-flow model goes here.
y = simulator.sample_values(X, antithetic=True, random_state=0)

# %%
# The transformer creates the polynomial terms, so the regressor that follows it needs only
# ``degree=1``. A ``q_norm`` below one drops the interaction terms of high degree, which are
# numerous and seldom matter. A condition number near one shows that the regression is numerically
# stable.

basis = OrthonormalBasisTransformer(4, family="legendre", bounds=bounds, q_norm=0.7)
proxy = make_pipeline(basis, LSMCRegressor(degree=1)).fit(X, y)
print(len(basis.powers_), "terms, such as", basis.get_feature_names_out()[5])
print(f"Condition number: {gram_condition_number(basis.transform(X)):.3f}")
print(f"For a raw quadratic: {gram_condition_number(PolynomialFeatures(2).fit_transform(X)):.0e}")

# %%
# Compute the value at risk (VaR) on real-world scenarios. Never compute it on the design, which
# does not follow the real-world distribution.

scenarios = simulator.sample_scenarios(100_000, as_frame=True, random_state=1)
var = ValueAtRisk(0.995)
print(f"99.5% VaR: {var(proxy.predict(scenarios)):.2f}")
print(f"From exact values: {var(simulator.exact_value(scenarios)):.2f}")

_, axes = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
for factor, ax in zip(["log_fund", "short_rate"], axes, strict=True):
    ProxySliceDisplay.from_estimator(proxy, X, factor, exact=simulator.exact_value, ax=ax)
plt.show()
