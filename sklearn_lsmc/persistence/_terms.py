"""A proxy as a table of monomials."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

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
    entries_of,
    formula_of,
    linear,
)
from .._formula.program import Program, Ref, output_labels, sum_label
from .._utils import limits
from .._utils.typing import Data
from .._utils.warnings import warn
from .._validation.data import factor_names
from .._validation.labels import in_order, labels_of
from .._validation.learners import best_of, first_step, fitted_range
from .._validation.parameters import check_numbers

#: The coefficient of each monomial, which is given by the positions of its factors, with repeats.
Polynomial = dict[tuple[int, ...], float]
#: A polynomial's labels in the index of the table, and its formula.
Part = tuple[dict[str, Any], Node]
_WITHOUT_UNIT = "gate", "score", "weight"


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
    - Several outputs are first indexed by ``output``, so ``table.loc[name]`` is the table of one.
      If each is a single polynomial, their sum follows as ``"Sum"``. Other models have no shorter
      form for their sum, so add up their values. The exception is a proxy with a ``total_``, which
      is listed as ``"Sum"``. Each output then has a ``share`` of the gap between that total and
      the sum of the outputs, which must be added to its value.

    Parameters
    ----------
    estimator : regressor
        A fitted polynomial or clustered regressor from this library, or a search over one. It must
        not contain a custom estimator that is not a polynomial. A Pipeline may have scalers
        and polynomial basis transformers in front of it.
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
    if "coefficient" in names:
        raise ValueError(
            "A factor is named 'coefficient', which the table needs for its own column. Rename "
            "the factor."
        )
    is_by_label = isinstance(center, Mapping) or set(labels_of(center) or ()) == set(names)
    if is_by_label or hasattr(first, "feature_names_in_"):
        center = in_order(center, names, "center")
    center = check_numbers(0.0 if center is None else center, "center", len(names))
    try:
        parts = _parts_of_outputs(estimator, formula_of(estimator, Factors(len(names))))
        program = Program.of_formula(Join(tuple(node for _, node in parts)), names)
        if any(step.operation not in _ON_POLYNOMIALS for step in program.steps):
            raise NoFormulaError("it uses other arithmetic than polynomials")
    except NoFormulaError as error:
        raise ValueError(
            f"{estimator!r} cannot be written as polynomials in the raw risk factors: {error}."
        ) from None
    results = program.run([{(): c, (j,): 1.0} for j, c in enumerate(center)], _ON_POLYNOMIALS)
    low, high = fitted_range(estimator) or (center - 1, center + 1)
    largest_offsets = np.abs([low - center, high - center]).max(axis=0)
    typical = program.run(np.linspace(low, high, 5)[1:-1].T)

    tables, places, worst = [], [], 0.0
    for (place, _), output in zip(parts, program.outputs, strict=True):
        terms = results[output.position] if isinstance(output, Ref) else {(): output}
        kept = sorted({(), *filter(terms.get, terms)}, key=lambda term: (len(term), term))
        powers = np.array([np.bincount(np.array(e, int), minlength=len(names)) for e in kept])
        raw = np.array([terms[term] for term in kept])
        if isinstance(output, Ref):
            rounding = np.finfo(float).eps * np.abs(raw) @ (largest_offsets**powers).prod(axis=1)
            worst = max(worst, rounding / (np.abs(typical[output.position]).max() or 1.0))
        tables.append(pd.DataFrame(powers, columns=names).assign(coefficient=raw))
        places += [place] * len(raw)
    if not worst < np.sqrt(np.finfo(float).eps):  # Fewer than half of the digits are left.
        warn(
            "In these units the terms nearly cancel, so the table may keep only "
            f"{max(-np.log10(worst), 0):.0f} digits of the prediction. Pass center= (such as the "
            "factors' means), or hand over a file from save_proxy."
        )
    table = pd.concat(tables, ignore_index=True)
    index = pd.DataFrame(places)
    return table.set_axis(index.set_index(list(index)).index) if places[0] else table


def _parts_of_outputs(estimator: Any, root: Node) -> list[Part]:
    """List the polynomials of each output, and their sum if that is a polynomial too."""
    if not (labels := output_labels(estimator, root)):
        return _parts_of(root)
    match root:  # This is the formula of outputs that are reconciled with a fit to their total.
        case Linear(Join((Join(own), Linear(Join((total, _))))), weights) if _parts_of(total)[0][0]:
            parts = _labelled([*labels, sum_label(labels)], (*own, total))
            place = dict.fromkeys(parts[0][0], "") | {"part": "share", "cluster": 0}
            shares = zip(labels, weights[:, -1:], strict=True)
            return parts + [(place | {"output": label}, _fixed(share)) for label, share in shares]
    parts = _labelled(labels, entries_of(root))
    if len(parts) == len(labels):
        parts += _labelled([sum_label(labels)], (linear(root, np.ones(root.size)),))
    return parts


def _labelled(labels: list[str], outputs: tuple[Node, ...]) -> list[Part]:
    return [
        ({"output": label} | place, own)
        for label, output in zip(labels, outputs, strict=True)
        for place, own in _parts_of(output)
    ]


def _parts_of(node: Node) -> list[Part]:
    """List the polynomials that make up a proxy's formula."""
    match node:
        case Mixture(logits, Clip(values, lower, upper)):
            return _by_cluster(gate=logits, local=values, lower=_fixed(lower), upper=_fixed(upper))
        case Clip(Mixture() as blend, lower, upper):
            ends = {"floor": lower, "cap": upper}
            finite = {name: _fixed(end) for name, end in ends.items() if np.isfinite(end).all()}
            return _parts_of(blend) + _by_cluster(**finite)
        case Mixture(logits, values):
            return _by_cluster(gate=logits, local=values)
        case Pick(scores, values):
            return _by_cluster(local=values, score=scores)
        case Linear(Mixture() | Clip(Mixture()) | Pick() | Blend() as model):
            # The weights of a model's parts sum to one, so each part can be rescaled instead.
            return [
                (place, own if place["part"] in _WITHOUT_UNIT else replace(node, source=own))
                for place, own in _parts_of(model)
            ]
        case Blend(names, weights, members):
            parts = []
            for name, weight, member in zip(names, weights, members, strict=True):
                if isinstance(member, Blend):
                    raise NoFormulaError("it contains a blend within a blend")
                plain = {"model": name, "part": "polynomial", "cluster": 0}
                parts += [(plain | place, own) for place, own in _parts_of(member)]
                parts.append((plain | {"part": "weight"}, _fixed([weight])))
            return parts
    return [({}, node)]


def _by_cluster(**nodes: Node) -> list[Part]:
    return [
        ({"part": name, "cluster": k}, Take(node, np.array([k])))
        for name, node in nodes.items()
        for k in range(node.size)
    ]


def _fixed(values: Data) -> Node:
    return linear(Factors(0), np.empty((len(values), 0)), values)


def _sum(start: float, *pairs: Any) -> Polynomial:
    total: Polynomial = defaultdict(float, {(): start})
    for weight, polynomial in zip(pairs[::2], pairs[1::2], strict=True):
        for term, coefficient in polynomial.items():
            total[term] += weight * coefficient
    return total


def _times(*both: Polynomial | float) -> Polynomial:
    left, right = (each.items() if isinstance(each, dict) else [((), each)] for each in both)
    total: Polynomial = defaultdict(float)
    for (one, a), (other, b) in itertools.product(left, right):
        total[tuple(sorted(one + other))] += a * b
    limits.BASIS_TERMS.check(len(total), "The table", "Use export_source.")
    return total


_ON_POLYNOMIALS: dict[str, Callable[..., Polynomial]] = {"sum": _sum, "times": _times}
