"""How much of the tail the model could not value."""

import numpy as np

from .._uncertainty.figures import Figure
from .._uncertainty.near import errors_beyond
from ..measures import RiskMeasure, in_tail
from .ledger import Ledger
from .tables import NOWHERE

#: The proxy can interpolate across failed scenarios if they make up at most this share of the tail.
TOLERATED_SHARE = 0.05
#: A scenario counts as part of the tail if it is within this many standard errors of it, because
#: the value of a failed scenario is only a prediction.
_TAIL_MARGIN = 2.0


def failed_share(ledger: Ledger, figure: Figure, measure: RiskMeasure) -> float:
    """Return the share of the tail that has no value, among the scenarios that were tried."""
    runs, weights, inherited = ledger.runs, ledger.weights, 0.0
    if ledger.prior is not None:
        inherited = ledger.prior.unvalued_share(ledger, in_tail(measure, figure.values, weights))
    failed = runs.failed_scenarios()
    tried = np.union1d(failed, runs.scenario[runs.is_told & (runs.scenario != NOWHERE)])
    beyond = errors_beyond(measure, figure.values, figure.errors, weights)
    tail = tried[beyond[tried] >= -_TAIL_MARGIN]
    mass = ledger.masses[tail].sum() or 1.0
    return max(float(ledger.masses[np.intersect1d(tail, failed)].sum() / mass), inherited)
