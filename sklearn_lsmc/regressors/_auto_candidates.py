"""The candidate models of ``AutoLSMCRegressor``, which are either defaults or the user's own."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from .._utils.typing import Array
from .._validation.learners import check_learner
from ..basis._families import Marginals
from ..basis._terms import count_terms
from ._adaptive import AdaptiveLSMCRegressor
from ._least_squares import ROUNDING_MARGIN
from ._lsmc import LSMCRegressor
from ._response_clustered import ResponseClusteredRegressor

#: The two most flexible local candidates, as (n_clusters, degree). Each gets the highest gate
#: degree that is within its budget below and that the rows support.
_GROWING_SHAPES = [(6, 1), (4, 2)]
#: The budget of each gate degree. The gate's Hessian may need at most this number times the number
#: of rows in multiplications per row. As the sample grows, the two candidates then move to a higher
#: degree one at a time, so that the time of a fit has no large jump.
_GATE_BUDGETS = {5: 2.9, 4: 4.5, 3: 4.5}
#: The other local candidates, as (n_clusters, gate_degree, degree), starting with the most
#: flexible.
_LOCAL_SHAPES = [(3, 3, 2), (2, 3, 3), (6, 2, 2), (3, 2, 2), (6, 1, 2)]
_LOCAL_SHAPES += [(3, 2, 1), (6, 1, 1), (3, 1, 1), (2, 1, 1)]
#: The most local candidates to try, as a compromise between variety and time.
_MOST_LOCAL = 5
#: A local candidate needs this many rows per coefficient, and this many per term of its gate. The
#: gate needs more, because a cluster label carries less information than a response.
_ROWS_PER_COEFFICIENT, _ROWS_PER_GATE_TERM = 20, 75
#: If most rows have the same value, a curved gate can only learn from the others, each of which
#: counts as this many rows. With too few, it separates the clusters and converges very slowly.
_ROWS_PER_PAYING_ROW = 10
#: The Hessian of a candidate's gate, and its local fits, may each need at most this many
#: multiplications. This limits the time on large samples.
_MOST_WORK = 3e10


def default_candidates(marginals: Marginals, y: Array, counts: Array | None) -> dict[str, Any]:
    """Return the default candidates that suit the numbers of rows and factors."""
    n, caps = marginals.mass * ROUNDING_MARGIN, marginals.caps
    n_commonest = np.bincount(np.unique(y, return_inverse=True)[1], counts).max()
    n_telling = min(n, _ROWS_PER_PAYING_ROW * (n - n_commonest))
    candidates: dict[str, Any] = {
        "adaptive, AIC": AdaptiveLSMCRegressor(),
        "adaptive, BIC": AdaptiveLSMCRegressor(criterion="bic"),
    }
    if n >= _ROWS_PER_COEFFICIENT * count_terms(caps, 1):
        candidates["linear"] = LSMCRegressor(1)
    for k, gate_degree, degree in _local_shapes(n, n_telling, caps):
        model = ResponseClusteredRegressor(k, gate_degree=gate_degree, degree=degree, joint=False)
        candidates[f"local {k}-{gate_degree}-{degree}"] = model
    return candidates


def _local_shapes(n: float, n_telling: float, caps: list[int]) -> list[tuple[int, int, int]]:
    """Return the most flexible shapes that ``n`` rows support, or ``n_telling`` a curved gate."""

    def gate_work(k: int, gate_degree: int) -> float:
        return k * (k - 1) / 2 * count_terms(caps, gate_degree) ** 2

    def supported(k: int, gate_degree: int, degree: int) -> bool:
        gate, terms = count_terms(caps, gate_degree), count_terms(caps, degree)
        rows = max(_ROWS_PER_COEFFICIENT * ((k - 1) * gate + k * terms), _ROWS_PER_GATE_TERM * gate)
        if gate_degree > 1 and n_telling < _ROWS_PER_GATE_TERM * gate:
            return False
        return n >= rows and n * max(gate_work(k, gate_degree), terms**2) <= _MOST_WORK

    shapes = []
    for k, degree in _GROWING_SHAPES:
        affordable = [g for g, budget in _GATE_BUDGETS.items() if gate_work(k, g) <= budget * n]
        shapes += [(k, g, degree) for g in affordable if supported(k, g, degree)][:1]
    shapes += [shape for shape in _LOCAL_SHAPES if supported(*shape)]
    return shapes[:_MOST_LOCAL]


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2


def with_replaced(estimators: Any, replaced: dict[str, Any]) -> Any:
    """Return a copy of the candidates, with those named in ``replaced`` swapped for new ones."""
    if isinstance(estimators, Mapping):
        return {**estimators, **replaced}
    return [
        (entry[0], replaced.get(entry[0], entry[1])) if _is_pair(entry) else entry
        for entry in estimators
    ]


def named_candidates(estimators: Any) -> dict[str, Any]:
    """Validate the user's candidates, and return them by name."""
    entries = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
    if not isinstance(entries, list | tuple) or not entries:
        raise ValueError(
            f"estimators must be a non-empty list or dict of regressors; got {estimators!r}."
        )
    named: dict[str, Any] = {}
    for index, entry in enumerate(entries):
        name, model = entry if _is_pair(entry) else (f"{index}: {type(entry).__name__}", entry)
        if name in named or model is None:
            raise ValueError(
                f"estimators must be regressors with distinct names, but the entry {name!r} is "
                "repeated or is None. Rename or remove it."
            )
        check_learner(model, f"estimators[{index}]", "predict")
        named[name] = model
    return named


def addressable(estimators: Any, taken: Container[str]) -> dict[str, Any]:
    """Return the candidates whose names can be used as parameter names.

    Invalid entries are skipped here, and only raise an error in ``fit``.
    """
    entries = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
    if not isinstance(entries, list | tuple):
        return {}
    return {
        name: model
        for name, model in filter(_is_pair, entries)
        if isinstance(name, str) and "__" not in name and name not in taken
        if hasattr(model, "get_params") and not isinstance(model, type)
    }
