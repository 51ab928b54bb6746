"""Catching results whose sign or units differ from those of earlier ones."""

import math
from typing import Any

import numpy as np

from .._parallel import root_seed, stream
from .._typing import Array, Data
from .._validation.learners import posterior_draws, predicted_values
from ..estimation._rounds.campaign import Campaign
from ..estimation._rounds.fitting import with_names

#: Results contradict the proxy if their scale is off by this many standard errors...
_SIGNIFICANT = 6.0
#: ...and by this factor, or if their size is off by this factor whatever the noise.
_WRONG_SCALE, _WRONG_SIZE = 8.0, 200.0
_FEWEST_ROWS = 5


def contradiction(campaign: Campaign, X: Array, values: Array) -> str | None:
    """Say how new values contradict the earlier rounds, if they do."""
    if campaign.settled is None:
        return None
    is_finished = ~np.isnan(values)
    earlier = np.append(campaign.runs.told().value, campaign.added.value)
    factors = with_names(X[is_finished], campaign.names)
    relation = _relation(campaign.settled, factors, values[is_finished], earlier)
    if relation is None:
        return None
    return f"These values {relation} the earlier ones imply. Check their sign and their units."


def _relation(proxy: Any, X: Data, values: Array, earlier: Array) -> str | None:
    if len(values) < _FEWEST_ROWS or not values.any() or not earlier.any():
        return None
    predicted = predicted_values(proxy, X)
    size = _size(values)
    if size > _WRONG_SIZE * np.abs(earlier).max():
        return f"are about {size / _size(earlier):,.0f} times as large as"
    if not predicted.any():
        return None
    draws = np.array(list(posterior_draws(proxy, X, 20, stream(root_seed(0)))))
    squares = predicted @ predicted
    scale = float(values @ predicted / squares)
    noise = np.linalg.norm(predicted * (values - scale * predicted)) / squares
    doubt = math.hypot(noise, (draws @ predicted / squares).std())
    if abs(scale - 1) < _SIGNIFICANT * doubt:
        return None
    if scale < -1 / _WRONG_SCALE:
        return "have the opposite sign to what"
    if scale > _WRONG_SCALE or size < _size(predicted) / _WRONG_SCALE:
        return f"are about {scale:.2g} times as large as"
    return None


def _size(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
