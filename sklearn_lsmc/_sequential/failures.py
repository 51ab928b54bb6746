"""How much of the tail the model could not value."""

import numpy as np

from .._uncertainty.near import errors_beyond
from ..measures import RiskMeasure, in_tail
from .fit import Fit
from .tables import NOWHERE

#: The proxy can interpolate across failed scenarios if they make up at most this share of the tail.
TOLERATED_SHARE = 0.05
#: A scenario counts as part of the tail if it is within this many standard errors of it, because
#: the value of a failed scenario is only a prediction.
_TAIL_MARGIN = 2.0


def failed_share(fit: Fit, measure: RiskMeasure) -> float:
    """Return the share of the tail that has no value, among the scenarios that were tried."""
    ledger, values, inherited = fit.ledger, fit.figure.values, 0.0
    runs, weights = ledger.runs, ledger.weights
    if ledger.prior is not None:
        inherited = ledger.prior.unvalued_share(ledger, in_tail(measure, values, weights))
    if not len(failed := runs.failed_scenarios()):
        return inherited
    is_valued = runs.is_told & (runs.scenario != NOWHERE) & ~runs.is_cover
    tried = np.union1d(failed, runs.scenario[is_valued])
    tail = tried[errors_beyond(measure, values, fit.errors, weights)[tried] >= -_TAIL_MARGIN]
    mass = ledger.masses[tail].sum() or 1.0
    return max(float(ledger.masses[np.intersect1d(tail, failed)].sum() / mass), inherited)
