"""Selecting the valuations that are relevant to the figure."""

import numpy as np

from .._uncertainty.near import DECIDING_TAILS, loss_at_rank
from .._utils.typing import Array
from ._evidence import Evidence
from ._numbers import counted
from ._valuations import Valuations

#: Fewer valuations than this cannot show their own scatter.
FEWEST_VALUATIONS = 5
#: If fewer than this many valuations decide the figure, their mean is too uncertain. All those that
#: lie at least this share of the way from the median to the tail are then used.
_ENOUGH, _MOST_OF_THE_WAY = 10, 2 / 3


def is_near_tail(evidence: Evidence, values: Array) -> Array:
    """Return whether each value is in the tail, or most of the way to it from the median."""
    (median,), (deciding, _) = evidence.quantiles([0.5]), _deciding_losses(evidence)
    edge, sign = median + _MOST_OF_THE_WAY * (evidence.tail_start - median), evidence.measure.sign
    return sign * values >= min(sign * edge, deciding, sign * evidence.tail_start)


def near_figure(evidence: Evidence, rows: Valuations, whole_tail: bool = False) -> Valuations:
    """Return the rows that decide the figure or, if those are few, all the rows near the tail.

    They are chosen by their predictions. Choosing by noisy values would create a bias.
    """
    sign = evidence.measure.sign
    low, high = _deciding_losses(evidence)
    losses, start = sign * rows.predicted, sign * evidence.tail_start
    if whole_tail or evidence.measure.averages_tail:
        high = np.max(sign * evidence.values)
    if evidence.measure.averages_tail and np.sum((losses >= start) & (losses <= high)) >= _ENOUGH:
        low = start
    deciding = (losses >= low) & (losses <= high)
    enough = deciding.sum() >= _ENOUGH
    return rows.take(deciding if enough else is_near_tail(evidence, rows.predicted))


def describe_too_few(rows: Valuations, noun: str, place: str = " near the tail") -> str:
    """Say that these rows do not suffice for a test."""
    found = f"only {counted(len(rows), noun)}" if len(rows) else f"no {noun}s"
    verb = "is" if len(rows) == 1 else "are"
    return f"There {verb} {found}{place}, and the test needs at least {FEWEST_VALUATIONS}."


def why_no_validation(evidence: Evidence) -> str:
    """Say why there are no accurate valuations to test the proxy with."""
    if evidence.n_reused:
        return (
            "Every accurate valuation was left out, because the proxy was fitted to the same "
            "scenarios."
        )
    return "No accurate valuations were given."


def _deciding_losses(evidence: Evidence) -> list[float]:
    data = evidence.measure, evidence.values, evidence.weights
    return [loss_at_rank(*data, n_tails) for n_tails in DECIDING_TAILS[::-1]]
