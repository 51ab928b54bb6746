"""A proxy as a table of monomials."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._formula import (
    Blend,
    Clip,
    Factors,
    Join,
    Linear,
    Mixture,
    Node,
    NoFormulaError,
    Pick,
    Take,
    Terms,
    formula_of,
)
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.data import factor_names
from .._validation.labels import in_order, labels_of
from .._validation.learners import best_of, first_step, fitted_range
from .._validation.parameters import check_numbers
from ..basis._families import classical_basis
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import list_terms


def polynomial_terms(estimator: Any, *, center: Data = None) -> pd.DataFrame:
    """Write a proxy as a table of monomials in the raw risk factors.

    The table is meant for a cash-flow system or a spreadsheet. The value of a polynomial is the sum
    of ``coefficient * prod(factor ** exponent)`` over its rows. Some models consist of several
    polynomials, which the table's index distinguishes:

    - A :class:`~sklearn_lsmc.ResponseClusteredRegressor` is indexed by ``part`` and ``cluster``.
      Its value is the sum of ``softmax(gate) * local`` over the clusters. If the model clips its
      local predictions, ``local`` is first clipped between ``lower`` and ``upper``. After a joint
      fit, the sum is instead clipped between ``floor`` and ``cap``, if the table has these parts.
    - A :class:`~sklearn_lsmc.FeatureClusteredRegressor` is indexed in the same way. Its value is
      the ``local`` polynomial of the cluster with the highest ``score``.
    - An :class:`~sklearn_lsmc.AutoLSMCRegressor` or a
      :class:`~sklearn_lsmc.ResponseClusteredRegressorCV` is also indexed by ``model``. Its value is
      the sum of each model's value times its ``weight``. A model that is a single polynomial has
      the part ``polynomial``.

    Parameters
    ----------
    estimator : regressor
        A fitted polynomial or clustered regressor from this library, or a search over one. It must
        not contain a custom estimator that is not a polynomial. A Pipeline of a basis transformer
        and a polynomial regressor of degree one is also accepted.
    center : array-like of shape (n_features,), default=None
        If given, the monomials are powers of ``factor - center``. This avoids a loss of precision
        when a factor is far from zero compared with its spread. A warning says when it is needed.

    Returns
    -------
    DataFrame
        One row per term, with a column for each factor's exponent and a column ``coefficient``.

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
    first = first_step(estimator)
    names = factor_names(first)
    try:
        parts = _parts_of(formula_of(estimator, Factors(len(names))))
    except NoFormulaError as error:
        raise ValueError(
            f"{estimator!r} cannot be written as polynomials in the raw risk factors: {error}."
        ) from None
    if "coefficient" in names:
        raise ValueError(
            "A factor is named 'coefficient', which the table needs for its own column. Rename "
            "the factor."
        )
    is_by_label = isinstance(center, Mapping) or set(labels_of(center) or ()) == set(names)
    if is_by_label or hasattr(first, "feature_names_in_"):
        center = in_order(center, names, "center")
    center = check_numbers(0.0 if center is None else center, "center", len(names))
    largest_offsets = np.abs(np.array(fitted_range(estimator) or [center + 1]) - center).max(axis=0)

    tables, places, worst = [], [], 0.0
    for place, basis, coef in parts:
        powers, raw = _monomials(basis, coef, center)
        rounding = np.finfo(float).eps * np.abs(raw) @ (largest_offsets**powers).prod(axis=1)
        worst = max(worst, rounding / (np.linalg.norm(coef) or 1.0))
        tables.append(pd.DataFrame(powers, columns=names).assign(coefficient=raw))
        places += [place] * len(raw)
    if not worst < np.sqrt(np.finfo(float).eps):  # Fewer than half of the digits are left.
        warn(
            "In these units the terms nearly cancel, so the table may keep only "
            f"{max(-np.log10(worst), 0):.0f} digits of the prediction. Pass center= (such as the "
            "factors' means), or hand over a file from save_proxy."
        )
    table = pd.concat(tables, ignore_index=True)
    return table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(places))) if places[0] else table


class Part(NamedTuple):
    """One polynomial in the raw factors, as coefficients on the first terms of a basis.

    ``place`` holds its labels in the index of the table of terms.
    """

    place: dict[str, Any]
    basis: PolynomialBasis
    coef: Array


def _parts_of(node: Node) -> list[Part]:
    """List the polynomials that make up a proxy's formula."""
    match node:
        case Mixture(logits, Clip(values, lower, upper)):
            parts = _by_cluster("gate", logits) + _by_cluster("local", values)
            for name, bounds in (("lower", lower), ("upper", upper)):
                parts += _cluster_parts(name, parts[0].basis, bounds[:, None])
            return parts
        case Clip(Mixture() as blend, lower, upper):
            parts = _parts_of(blend)
            for name, bound in (("floor", lower), ("cap", upper)):
                if np.isfinite(bound).all():
                    parts += _cluster_parts(name, parts[0].basis, bound[:, None])
            return parts
        case Mixture(logits, values):
            return _by_cluster("gate", logits) + _by_cluster("local", values)
        case Pick(scores, values):
            return _by_cluster("local", values) + _by_cluster("score", scores)
        case Linear(Mixture() | Clip(Mixture()) | Pick() | Blend() as model, slopes, bias, origin):
            slope = slopes.item()
            shift = (bias - slope * origin).item()
            return [_in_other_units(part, slope, shift) for part in _parts_of(model)]
        case Blend(names, weights, members):
            entries = zip(names, weights, members, strict=True)
            return [
                part
                for name, weight, member in entries
                for part in _blend_member_parts(name, weight, member)
            ]
    basis, coef = _polynomials(node)
    if len(coef) != 1:
        raise NoFormulaError("it has several outputs")
    return [Part({}, basis, coef[0])]


def _in_other_units(part: Part, slope: float, shift: float) -> Part:
    """Rescale a part that is in the units of the value, and return any other part unchanged.

    The weights of a model's parts sum to one, so the whole shift is added to each part.
    """
    if part.place["part"] in ("gate", "score", "weight"):
        return part
    return part._replace(coef=slope * part.coef + shift * np.eye(1, len(part.coef))[0])


def _blend_member_parts(name: str, weight: float, member: Node) -> list[Part]:
    if isinstance(member, Blend):
        raise NoFormulaError("it contains a blend within a blend")
    plain = {"model": name, "part": "polynomial", "cluster": 0}
    parts = [Part(plain | part.place, part.basis, part.coef) for part in _parts_of(member)]
    return [*parts, Part(plain | {"part": "weight"}, parts[0].basis, np.array([weight]))]


def _by_cluster(name: str, node: Node) -> list[Part]:
    basis, coef = _polynomials(node)
    return _cluster_parts(name, basis, coef)


def _cluster_parts(name: str, basis: PolynomialBasis, coef: Array) -> list[Part]:
    return [Part({"part": name, "cluster": k}, basis, row) for k, row in enumerate(coef)]


def _polynomials(node: Node) -> tuple[PolynomialBasis, Array]:
    """Return a basis in the raw factors, and each entry's coefficients on it."""
    match node:
        case Linear(source, weights, bias, origin):
            return _affine(source, weights, bias, origin)
    raise NoFormulaError(
        "it uses other arithmetic than polynomials, or a custom estimator in each cluster"
    )


def _affine(
    source: Node, weights: Array, bias: Array, origin: Array
) -> tuple[PolynomialBasis, Array]:
    """Return ``bias + weights @ (source - origin)`` as polynomials in the raw factors."""
    match source:
        case Factors(count):
            a, b = np.zeros((2, count)), np.outer([0.0, 1.0], np.ones(count))
            basis = PolynomialBasis(origin, a, b, list_terms([1] * count, 1))
            return basis, np.column_stack([bias, weights])
        case Terms(source=Factors()):
            coef = weights.copy()
            coef[:, 0] += bias - weights @ origin
            return PolynomialBasis.from_formula(source), coef
        case Terms(source=Linear(source=Factors()) as scaler, rotation=None) if _only_scales(
            scaler
        ):
            slopes = scaler.weights.diagonal()
            raw_origin = scaler.origin + (source.origin - scaler.bias) / slopes
            a, b = source.a / slopes, source.b / slopes
            raw = Terms(scaler.source, raw_origin, a, b, source.powers)
            return _affine(raw, weights, bias, origin)
        case Terms(source=inner):
            constants, slopes = _constants_and_slopes(PolynomialBasis.from_formula(source), weights)
            return _affine(inner, slopes, bias - weights @ origin + constants, np.zeros(inner.size))
        case Linear(inner, inner_weights, inner_bias, inner_origin):
            constants = bias + weights @ (inner_bias - origin)
            return _affine(inner, weights @ inner_weights, constants, inner_origin)
        case Take(inner, positions):
            spread = np.zeros((len(weights), inner.size))
            np.add.at(spread.T, positions, weights.T)
            return _affine(inner, spread, bias - weights @ origin, np.zeros(inner.size))
        case Join(parts):
            edges = np.cumsum([part.size for part in parts])[:-1]
            pairs = zip(parts, np.hsplit(weights, edges), strict=True)
            biases = np.outer(np.eye(1, len(parts)), bias - weights @ origin)
            return _sum_of(
                [
                    _affine(part, own, constants, np.zeros(part.size))
                    for (part, own), constants in zip(pairs, biases, strict=True)
                ]
            )
    raise NoFormulaError("it uses other arithmetic than polynomials")


def _sum_of(polynomials: list[tuple[PolynomialBasis, Array]]) -> tuple[PolynomialBasis, Array]:
    """Add up polynomials, in a basis that has all their terms and the units of the last one."""
    powers = np.unique(np.vstack([basis.powers for basis, _ in polynomials]), axis=0)
    powers = powers[np.argsort(powers.sum(axis=1), kind="stable")]
    last = polynomials[-1][0]
    scale = np.where(last.b[1] > 0, last.b[1], 1.0)
    common = classical_basis("hermite", last.origin + last.a[0], scale, powers)
    return common, np.sum([coef @ basis.in_terms_of(common) for basis, coef in polynomials], axis=0)


def _only_scales(node: Linear) -> bool:
    return np.array_equal(node.weights != 0, np.eye(node.source.size, dtype=bool))


def _constants_and_slopes(basis: PolynomialBasis, coef: Array) -> tuple[Array, Array]:
    """Return the constants and the slopes of polynomials that must be of degree one."""
    constants, slopes = [], []
    for row in coef:
        powers, raw = _monomials(basis, row, np.zeros(len(basis.origin)))
        if powers.sum(axis=1).max() > 1:
            raise NoFormulaError("after a basis transformer, the regressor must have degree=1")
        constants.append(raw[0])
        slopes.append(raw @ powers)
    return np.array(constants), np.array(slopes)


def _monomials(basis: PolynomialBasis, coef: Array, center: Array) -> tuple[Array, Array]:
    """Return the exponents and coefficients of a polynomial in powers of ``x - center``.

    ``coef`` holds its coefficients on the first terms of ``basis``.
    """
    powers, used = basis.powers[: len(coef)], np.flatnonzero(np.r_[1.0, coef[1:]])
    size = powers.max() + 1
    times_x = np.broadcast_to(np.eye(size, k=-1), (len(center), size, size))
    terms = basis.with_terms(powers[used])
    expanded = terms.expand(times_x, center if basis.rotation is None else basis.origin)
    raw = coef[used] @ terms.conversion(expanded, powers)
    if basis.rotation is not None:
        offset = basis.rotation @ (center - basis.origin)
        powers, raw = _substitute(powers, raw, basis.rotation, offset)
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
