"""A proxy as a table of monomials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._typing import Array, Data
from .._validation.data import factor_names
from .._validation.learners import best_of
from .._validation.parameters import check_numbers
from .._warnings import warn
from ..basis._base import BasisTransformer
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import list_terms
from ..regressors import (
    AutoLSMCRegressor,
    FeatureClusteredRegressor,
    ResponseClusteredRegressor,
    WeightedTwoPassRegressor,
)
from ..regressors._base import PolynomialRegressor

#: A table warns if evaluating it may keep fewer digits than this.
_DIGITS = 8

#: A polynomial's place in the model, its basis and its coefficients.
_Part = tuple[dict[str, Any], PolynomialBasis, Array]


def polynomial_terms(estimator: Any, *, center: Data = None) -> pd.DataFrame:
    """Write a proxy as monomials in the raw risk factors, for a cash-flow system or a spreadsheet.

    A polynomial is the sum over its rows of ``coefficient * prod(factor ** exponent)``. Other
    models are several polynomials, told apart by the index:

    - :class:`~sklearn_lsmc.ResponseClusteredRegressor`, by ``part`` and ``cluster``: the sum of
      ``softmax(gate) * local``, with ``local`` first kept between ``lower`` and ``upper`` where
      the model clips.
    - :class:`~sklearn_lsmc.FeatureClusteredRegressor`, likewise: the ``local`` of the cluster
      with the highest ``score``.
    - :class:`~sklearn_lsmc.AutoLSMCRegressor`, by ``model`` as well: the sum of each model
      times its ``weight``. A plain one is the part ``polynomial``.

    Parameters
    ----------
    estimator : regressor
        One of ours, fitted, with no foreign learner inside; a search over one; or a Pipeline of
        a basis transformer and a polynomial regressor of degree one.
    center : array-like of shape (n_features,), default=None
        Gives powers of ``factor - center`` instead. A warning says when that is needed, as a
        factor far from zero for its spread loses digits in raw units.

    Returns
    -------
    DataFrame
        A row a term: an exponent column for each factor, and ``coefficient``.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> X = pd.DataFrame({"rate": [0.0, 1.0, 2.0, 3.0]})
    >>> polynomial_terms(LSMCRegressor(2).fit(X, 1 + 2 * X.rate + 3 * X.rate**2)).round(8)
       rate  coefficient
    0     0          1.0
    1     1          2.0
    2     2          3.0
    """
    estimator = best_of(estimator)
    check_is_fitted(estimator)
    parts, first = list(_parts(estimator)), estimator
    while isinstance(first, Pipeline):
        first = best_of(first[0])
    names = factor_names(first)
    if "coefficient" in names:
        raise ValueError("A factor is named 'coefficient', as a column of the table is; rename it.")
    if isinstance(center, pd.Series | dict) and hasattr(first, "feature_names_in_"):
        if set(center.keys()) != set(names):
            raise ValueError(f"center must name the factors {names}; got {list(center.keys())}.")
        center = [center[name] for name in names]
    center = check_numbers(0.0 if center is None else center, "center", len(names))
    reach = np.maximum(np.abs(first.data_min_ - center), np.abs(first.data_max_ - center))

    tables, places, worst = [], [], 0.0
    for place, basis, coef in parts:
        powers, raw = _monomials(basis, coef, center)
        rounding = np.finfo(float).eps * np.abs(raw) @ (reach**powers).prod(axis=1)
        worst = max(worst, rounding / (np.linalg.norm(coef) or 1.0))
        tables.append(pd.DataFrame(powers, columns=names).assign(coefficient=raw))
        places += [place] * len(raw)
    if not worst < 10.0**-_DIGITS:
        warn(
            f"In these units the terms cancel, and the table may keep only "
            f"{max(-np.log10(worst), 0):.0f} digits of the prediction. Pass center= (such as the "
            "factors' means), or hand over a file from save_proxy."
        )
    table = pd.concat(tables, ignore_index=True)
    return table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(places))) if places[0] else table


def _parts(model: Any) -> Iterator[_Part]:
    model = best_of(model)
    if isinstance(model, PolynomialRegressor):
        yield {}, model._basis, model.coef_
    elif isinstance(model, WeightedTwoPassRegressor):
        yield from _parts(model.estimator_)
    elif isinstance(model, ResponseClusteredRegressor):
        if model._gate_coef is None or model._local_coef is None:
            raise _not_polynomial(
                model.classifier if model._gate_coef is None else model.local_estimator
            )
        yield from _by_cluster("gate", model._basis, model._gate_coef)
        yield from _by_cluster("local", model._basis, model._local_coef)
        if model.clip:
            yield from _by_cluster("lower", model._basis, model.cluster_ranges_[:, :1])
            yield from _by_cluster("upper", model._basis, model.cluster_ranges_[:, 1:])
    elif isinstance(model, FeatureClusteredRegressor):
        yield from _by_cluster("local", model._basis, model._local_coef)
        (constants, slopes), size = model._scores(), model.n_features_in_
        recurrence = np.zeros((2, size)), np.outer([0.0, 1.0], model._scale)
        linear = PolynomialBasis(model._mean, *recurrence, list_terms([1] * size, 1))
        yield from _by_cluster("score", linear, np.column_stack([constants, slopes * model._scale]))
    elif isinstance(model, AutoLSMCRegressor):
        for (name, member), weight in zip(model.estimators_.items(), model.weights_, strict=True):
            if member is not None:
                parts = list(_parts(member))
                plain = {"model": name, "part": "polynomial", "cluster": 0}
                if "model" in parts[0][0]:
                    raise _not_polynomial(member)
                yield from ((plain | place, basis, coef) for place, basis, coef in parts)
                yield plain | {"part": "weight"}, parts[0][1], np.array([weight])
    elif isinstance(model, Pipeline) and len(model) == 1:
        yield from _parts(model[0])
    elif isinstance(model, Pipeline) and len(model) == 2 and isinstance(model[0], BasisTransformer):
        for place, basis, coef in _parts(model[1]):
            powers, slopes = _monomials(basis, coef, np.zeros(len(basis.origin)))
            if powers.sum(axis=1).max() > 1:
                raise ValueError("After a basis transformer, the regressor must have degree=1.")
            inner = model[0]._basis
            combined = np.pad(slopes @ powers, (len(inner) - powers.shape[1], 0))
            combined[0] += slopes[0]
            yield place, inner, combined
    else:
        raise _not_polynomial(model)


def _not_polynomial(model: Any) -> ValueError:
    return ValueError(f"{model!r} cannot be written as polynomials in the raw risk factors.")


def _by_cluster(part: str, basis: PolynomialBasis, coef: Array) -> Iterator[_Part]:
    return (({"part": part, "cluster": k}, basis, row) for k, row in enumerate(coef))


def _monomials(basis: PolynomialBasis, coef: Array, center: Array) -> tuple[Array, Array]:
    """Return the exponents and coefficients in ``x - center`` of the basis's first terms."""
    powers, used = basis.powers[: len(coef)], np.flatnonzero(np.r_[1.0, coef[1:]])
    size = powers.max() + 1
    times_x = np.broadcast_to(np.eye(size, k=-1), (len(center), size, size))
    terms = basis.with_terms(powers[used])
    expanded = terms.expand(times_x, center if basis.rotation is None else basis.origin)
    raw = coef[used] @ terms.conversion(expanded, powers)
    if basis.rotation is not None:
        powers, raw = _substitute(
            powers, raw, basis.rotation, basis.rotation @ (center - basis.origin)
        )
    kept = np.flatnonzero(np.r_[1.0, raw[1:]])
    return powers[kept], raw[kept]


def _substitute(powers: Array, coef: Array, matrix: Array, offset: Array) -> tuple[Array, Array]:
    """Rewrite a polynomial in ``u = offset + matrix @ x`` as one in x."""
    degree, unit = int(powers.sum(axis=1).max()), np.eye(len(offset), dtype=np.intp)
    full = list_terms([degree] * len(offset), degree, remedy="Use whiten=False.")
    index = {tuple(term): i for i, term in enumerate(full)}
    lower = full[full.sum(axis=1) < degree]
    raised = np.array(
        [[index[tuple(term + step)] for term in lower] for step in unit], dtype=np.intp
    )
    expanded = {tuple(powers[0]): np.eye(1, len(full))[0]}
    for term in powers[1:]:
        j = np.flatnonzero(term)[0]
        parent = expanded[tuple(term - unit[j])]
        moved = np.bincount(
            raised.ravel(), np.outer(matrix[j], parent[: len(lower)]).ravel(), len(full)
        )
        expanded[tuple(term)] = offset[j] * parent + moved
    return full, coef @ np.array(list(expanded.values()))
