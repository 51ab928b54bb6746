"""Extract the polynomials from a formula, each labelled with its role in the model."""

from typing import Any, NamedTuple

import numpy as np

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
)
from .._utils.typing import Array
from ..basis._families import classical_basis
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import list_terms
from ._monomials import monomials


class Part(NamedTuple):
    """One polynomial in the raw factors, as coefficients on the first terms of a basis.

    ``place`` holds its labels in the index of the table of terms.
    """

    place: dict[str, Any]
    basis: PolynomialBasis
    coef: Array


def parts_of(node: Node) -> list[Part]:
    """List the polynomials that make up a proxy's formula."""
    match node:
        case Mixture(logits, Clip(values, lower, upper)):
            parts = _by_cluster("gate", logits) + _by_cluster("local", values)
            for name, bounds in (("lower", lower), ("upper", upper)):
                parts += _cluster_parts(name, parts[0].basis, bounds[:, None])
            return parts
        case Clip(Mixture() as blend, lower, upper):
            parts = parts_of(blend)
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
            return [_in_other_units(part, slope, shift) for part in parts_of(model)]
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
    parts = [Part(plain | part.place, part.basis, part.coef) for part in parts_of(member)]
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
        powers, raw = monomials(basis, row, np.zeros(len(basis.origin)))
        if powers.sum(axis=1).max() > 1:
            raise NoFormulaError("after a basis transformer, the regressor must have degree=1")
        constants.append(raw[0])
        slopes.append(raw @ powers)
    return np.array(constants), np.array(slopes)
