"""Detecting values that contradict the earlier ones, or that look like markers of failed runs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._sequential.engine import Engine
from ..._sequential.fit import Fit
from ..._sequential.ledger import Ledger
from ..._sequential.tables import Added
from ..._utils.parallel import root_seed, stream
from ..._utils.rows import some_rows
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.frames import as_table
from ..._validation.learners import posterior_draws, quiet_values
from ..._validation.screening import describe_marker, find_markers
from .._tables import list_runs

#: New values contradict the proxy only if their slope on its predictions differs from one by this
#: many standard errors. The limit is high because tell() refuses such values.
_SIGNIFICANT = 6.0
#: The scale must also be wrong by the first factor, which suggests other units rather than a poor
#: proxy. Values that are the second factor larger than every earlier one are a contradiction
#: whatever the noise.
_WRONG_SCALE, _WRONG_SIZE = 8.0, 200.0
#: Fewer values than this cannot show their own scatter, so they are not tested.
_FEWEST_ROWS = 5
#: Added values disagree with the runs if their mean residual exceeds this many standard errors, and
#: this share of the standard deviation of the runs' values. The proxy's own misfit can explain a
#: smaller difference.
_SIGNIFICANT_OFFSET, _MATERIAL_SHARE = 5.0, 0.03
#: At most this many added values are compared, which is enough to estimate their mean residual.
_MOST_COMPARED = 2_000
#: The numbers of posterior draws for the tests of the offset and of the scale. Both tests have wide
#: margins, so a rough standard error is enough.
_OFFSET_DRAWS, _SCALE_DRAWS = 50, 20


def describe_contradiction(engine: Engine, X: Array, values: Array) -> str | None:
    """Describe how the sign or scale of new values contradicts earlier ones, or return None."""
    ledger, runs = engine.ledger, engine.ledger.runs
    if engine.baseline:
        proxy = engine.baseline.proxy
    elif ledger.earlier:
        proxy = ledger.earlier.origin.proxies[0]
    else:
        return None
    is_finished = ~np.isnan(values)
    is_finished &= ~np.isin(values, find_markers(values[is_finished]))
    earlier = np.concatenate([runs.told().value, ledger.added.value, ledger.old_runs.values[:, 0]])
    factors = as_table(X[is_finished], engine.ledger.names)
    relation = _describe_scale(proxy, factors, values[is_finished], earlier)
    if relation is None:
        return None
    return f"These values {relation} the earlier results imply. Check their sign and their units."


def describe_disagreement(ledger: Ledger, proxy: Any, added: Added) -> str | None:
    """Describe a clear offset between added values and a proxy of the runs, or return None."""
    added = added.take(some_rows(len(added), _MOST_COMPARED))
    if len(added) < _FEWEST_ROWS:
        return None
    X = ledger.named(added.X)
    predicted = quiet_values(proxy, X)
    moves = posterior_draws(proxy, X, _OFFSET_DRAWS, stream(root_seed(0))) - predicted
    residuals, variances = added.value - predicted, np.mean(moves**2, axis=0)
    # Rows get little weight where the proxy is uncertain, as it is outside the region of the runs.
    shares = 1 / (variances + np.median(variances) + 1e-300)
    shares /= shares.sum()
    offset = float(shares @ residuals)
    std_error = math.hypot(
        np.linalg.norm(shares * (residuals - offset)), _root_mean_square(moves @ shares)
    )
    if abs(offset) <= max(
        _SIGNIFICANT_OFFSET * std_error,
        _MATERIAL_SHARE * ledger.runs.value[ledger.runs.is_told].std(),
    ):
        return None
    if np.allclose(added.value, predicted, rtol=1e-6, atol=0):  # They differ only by rounding.
        return None
    return (
        f"The added values disagree with the study's own runs: on average they are "
        f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'}, with a standard error of "
        f"{std_error:.2g}. Values from another date or another model bias the figure."
    )


def describe_early_disagreement(ledger: Ledger) -> str | None:
    """Test the values that were added before there were any runs to compare them with."""
    added = ledger.added
    if not len(added) or len(ledger.runs.told()) < _FEWEST_ROWS:
        return None
    proxy = Fit.of(replace(ledger, added=added.take(added.batch < 0))).proxy
    batches = (added.take(added.batch == batch) for batch in np.unique(added.batch))
    return next(
        filter(None, (describe_disagreement(ledger, proxy, batch) for batch in batches)), None
    )


def warn_of_markers(engine: Engine, rows: Array) -> None:
    """Warn if a run at these positions has a value, such as -999, that may mark a failure."""
    values = engine.ledger.runs.value[engine.ledger.runs.is_told]
    markers = find_markers(values)
    for marker in markers:
        if len(marked := rows[engine.ledger.runs.value[rows] == marker]):
            warn(
                f"The value of {list_runs(marked)} is {marker:.10g}. "
                f"{describe_marker(marker, values, markers)} The value has been recorded. To "
                "correct or withdraw it, call tell() with replace=True.",
                DataWarning,
            )


def _describe_scale(proxy: Any, X: Data, values: Array, earlier: Array) -> str | None:
    """Return the words for how the values relate to their predictions, or None if they agree."""
    if len(values) < _FEWEST_ROWS or not earlier.any():
        return None
    if not values.any():
        return "are all zero, unlike what" if earlier.all() else None
    predicted = quiet_values(proxy, X)
    size = _root_mean_square(values)
    if size > _WRONG_SIZE * np.abs(earlier).max():
        return f"are about {size / _root_mean_square(earlier):,.0f} times as large as"
    if not predicted.any():
        return None
    draws = posterior_draws(proxy, X, _SCALE_DRAWS, stream(root_seed(0)))
    squares = predicted @ predicted
    scale = float(values @ predicted / squares)
    noise = np.linalg.norm(predicted * (values - scale * predicted)) / squares
    std_error = math.hypot(noise, (draws @ predicted / squares).std())
    if abs(scale - 1) < _SIGNIFICANT * std_error:
        return None
    if scale < -1 / _WRONG_SCALE:
        return "have the opposite sign to what"
    if scale > _WRONG_SCALE or size < _root_mean_square(predicted) / _WRONG_SCALE:
        return f"are about {scale:.2g} times as large as"
    return None


def _root_mean_square(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
