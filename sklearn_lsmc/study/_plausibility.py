"""Catching values that do not fit with the earlier ones, and the markers of failed runs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._sequential.engine import Engine
from .._sequential.fit import Fit
from .._sequential.ledger import Ledger
from .._sequential.tables import Added
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.frames import as_table
from .._validation.learners import posterior_draws, quiet_values
from .._validation.screening import describe_marker, find_markers
from ._tables import list_runs

#: Results contradict the proxy if their scale is off by this many standard errors...
_SIGNIFICANT = 6.0
#: ...and by this factor, or if their size is off by this factor whatever the noise.
_WRONG_SCALE, _WRONG_SIZE = 8.0, 200.0
_FEWEST_ROWS = 5
#: Added values disagree with the runs if their mean is off by this many standard errors, and by
#: this share of the values' spread. A proxy's own misfit can explain less than that.
_DISAGREEING, _MATERIAL = 5.0, 0.03
#: So many added values show their mean well enough.
_MOST_COMPARED = 2_000


def contradiction(engine: Engine, X: Array, values: Array) -> str | None:
    """Say how new values contradict the earlier rounds, if they do."""
    ledger, runs = engine.ledger, engine.ledger.runs
    if engine.baseline is None and ledger.inheritance is None:
        return None
    proxy = engine.baseline.proxy if engine.baseline else ledger.origin.proxies[0]
    is_finished = ~np.isnan(values)
    is_finished &= ~np.isin(values, find_markers(values[is_finished]))
    earlier = np.concatenate([runs.told().value, ledger.added.value])
    if ledger.inheritance is not None:
        earlier = np.append(earlier, ledger.origin.runs.values[:, 0])
    factors = as_table(X[is_finished], engine.ledger.names)
    relation = _relation(proxy, factors, values[is_finished], earlier)
    if relation is None:
        return None
    return f"These values {relation} the earlier ones imply. Check their sign and their units."


def disagreement(ledger: Ledger, proxy: Any, added: Added) -> str | None:
    """Say how far added values lie from a proxy of the study's runs, if it is beyond doubt."""
    added = added.take(np.arange(len(added))[:: len(added) // _MOST_COMPARED + 1])
    if len(added) < _FEWEST_ROWS:
        return None
    X = ledger.named(added.X)
    predicted = quiet_values(proxy, X)
    moves = np.array(list(posterior_draws(proxy, X, 50, stream(root_seed(0))))) - predicted
    residuals, variances = added.value - predicted, np.mean(moves**2, axis=0)
    # Rows count little where the proxy is unsure, as it is outside the region of the runs.
    shares = 1 / (variances + np.median(variances) + 1e-300)
    shares /= shares.sum()
    offset = float(shares @ residuals)
    std_error = math.hypot(np.linalg.norm(shares * (residuals - offset)), _size(moves @ shares))
    if abs(offset) <= max(
        _DISAGREEING * std_error, _MATERIAL * ledger.runs.value[ledger.runs.is_told].std()
    ):
        return None
    if np.allclose(added.value, predicted, rtol=1e-6, atol=0):  # A constant, up to rounding.
        return None
    return (
        f"The added values disagree with the study's own runs: on average they are "
        f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'}, with a standard error of "
        f"{std_error:.2g}. Values from another date or another model bias the figure."
    )


def first_disagreement(ledger: Ledger) -> str | None:
    """Test the values that were added before there were any runs to compare them with."""
    added = ledger.added
    if not len(added) or len(ledger.runs.told()) < _FEWEST_ROWS:
        return None
    proxy = Fit.of(replace(ledger, added=added.take(added.batch < 0))).proxy
    batches = (added.take(added.batch == batch) for batch in np.unique(added.batch))
    return next(filter(None, (disagreement(ledger, proxy, batch) for batch in batches)), None)


def warn_of_markers(engine: Engine, rows: Array) -> None:
    """Warn if any of the runs at these positions has a value like a failed run's marker."""
    values = engine.ledger.runs.value[engine.ledger.runs.is_told]
    markers = find_markers(values)
    for marker in markers:
        if len(marked := rows[engine.ledger.runs.value[rows] == marker]):
            warn(
                f"The value of {list_runs(marked)} is {marker:.10g}. "
                f"{describe_marker(marker, values, markers)} It is recorded; to correct or "
                "withdraw it, use tell with replace=True.",
                DataWarning,
            )


def _relation(proxy: Any, X: Data, values: Array, earlier: Array) -> str | None:
    if len(values) < _FEWEST_ROWS or not earlier.any():
        return None
    if not values.any():
        return "are all zero, unlike what" if earlier.all() else None
    predicted = quiet_values(proxy, X)
    size = _size(values)
    if size > _WRONG_SIZE * np.abs(earlier).max():
        return f"are about {size / _size(earlier):,.0f} times as large as"
    if not predicted.any():
        return None
    draws = np.array(list(posterior_draws(proxy, X, 20, stream(root_seed(0)))))
    squares = predicted @ predicted
    scale = float(values @ predicted / squares)
    noise = np.linalg.norm(predicted * (values - scale * predicted)) / squares
    std_error = math.hypot(noise, (draws @ predicted / squares).std())
    if abs(scale - 1) < _SIGNIFICANT * std_error:
        return None
    if scale < -1 / _WRONG_SCALE:
        return "have the opposite sign to what"
    if scale > _WRONG_SCALE or size < _size(predicted) / _WRONG_SCALE:
        return f"are about {scale:.2g} times as large as"
    return None


def _size(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
