"""How much of the tail the model could not value."""

import numpy as np

from ..measures import RiskMeasure
from .ledger import Ledger
from .posterior import Posterior

#: The proxy can interpolate across failed scenarios if they make up at most this share of the tail.
TOLERATED_SHARE = 0.05
#: A scenario counts as part of the tail if it is within this many standard errors of it, because
#: the value of a failed scenario is only a prediction.
_TAIL_MARGIN = 2.0


def failed_share(ledger: Ledger, posterior: Posterior, measure: RiskMeasure) -> float:
    """Return the share of the tail that has no value, among the scenarios that were tried."""
    runs = ledger.runs
    failed = runs.failed_scenarios()
    if not len(failed):
        return 0.0
    tried = np.union1d(failed, runs.scenario[runs.is_told & (runs.scenario >= 0)])
    start = measure.tail_start(posterior.values, ledger.weights)
    beyond = measure.sign * (posterior.values[tried] - start)
    tail = tried[beyond + _TAIL_MARGIN * posterior.errors[tried] >= 0]
    mass = ledger.masses[tail].sum()
    return float(ledger.masses[np.intersect1d(tail, failed)].sum() / mass) if mass else 0.0
