"""A second proxy for comparison: a BayesianLSMCRegressor fitted to the same data."""

import numpy as np

from .._estimate import Estimate
from .._utils.rows import shuffled
from .._utils.typing import Array
from .._validation.learners import quiet_fit, quiet_values
from ..estimation import posterior_risk
from ..regressors import BayesianLSMCRegressor
from ._evidence import Evidence
from ._valuations import Valuations

#: The second proxy needs at least this many rows to be of any use.
FEWEST_FITTED = 100
#: The second proxy uses at most this many rows and posterior draws, so that it takes only seconds.
_MOST_FITTED, _N_DRAWS = 50_000, 60


def rows_to_fit(rows: Valuations) -> Valuations:
    """Return the rows in a random order, or as many of them as can be fitted quickly."""
    return rows.take(shuffled(len(rows))[:_MOST_FITTED])


def second_figure(evidence: Evidence, rows: Valuations) -> Estimate:
    """Return the figure of a second proxy that is fitted to these rows."""
    return posterior_risk(
        _blend(rows),
        evidence.X,
        evidence.measure,
        n_samples=_N_DRAWS,
        scenario_weight=evidence.weights,
        random_state=0,
    )


def missed_pattern(rows: Valuations) -> float:
    """Return a z-score for how well a second proxy predicts the first proxy's residuals.

    Each half of the rows is predicted from the other half. If the first proxy has missed nothing,
    its residuals are noise, and are unrelated to the difference between the two proxies.
    """
    products: list[Array] = []
    is_even = np.arange(len(rows)) % 2 == 0
    for half in (is_even, ~is_even):
        held_out = rows.take(half)
        difference = quiet_values(_blend(rows.take(~half)), held_out.X) - held_out.predicted
        products.append(-held_out.errors * difference)
    spread = float(np.linalg.norm(np.concatenate(products)))
    return float(np.concatenate(products).sum()) / spread if spread else 0.0


def _blend(rows: Valuations) -> BayesianLSMCRegressor:
    blend = BayesianLSMCRegressor(random_state=0)
    quiet_fit(blend, "The second proxy", rows.X, rows.values, None)
    return blend
