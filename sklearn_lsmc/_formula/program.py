"""A formula as a list of simple steps, each of which gives one number, and its fingerprint."""

import decimal
import hashlib
import json
import math
import pickle
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy.special import ndtr
from sklearn.utils.validation import check_is_fitted

from .._validation.data import factor_names
from .._validation.learners import best_of, first_step, output_proxies
from .._validation.outputs import numbered
from . import nodes
from .building import formula_of

#: A sum of more terms is split, to stay within the limits of spreadsheets and compilers.
_MOST_TERMS = 40
#: The exponential of a constant is computed to twice the digits of a float, so that it rounds to
#: the same float on every machine.
_EXP_DIGITS = 34
#: Twelve hexadecimal digits can be compared by eye. Among 100,000 proxies, the chance that any
#: two share them is 2 in 100,000.
_N_DIGITS = 12


class Ref(NamedTuple):
    """A reference to the result of a step. The factors count as the first steps."""

    position: int


Value = Ref | float


class ScalarStep(NamedTuple):
    """An operation and its arguments.

    The arguments of a sum are a constant, followed by pairs of a weight and a value.
    """

    operation: str
    arguments: tuple[Value, ...]


#: The meaning of each operation. ``above`` returns its third argument if the first exceeds the
#: second, and otherwise its fourth.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda start, *pairs: sum(map(np.multiply, pairs[::2], pairs[1::2]), start),
    "times": np.multiply,
    "over": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "exp": np.exp,
    "ramp": lambda a: (a + np.sqrt(a * a + 1)) / 2,
    "step": lambda a: a / np.sqrt(a * a + 1),
    "softplus": lambda a: np.logaddexp(0, a),
    "logistic": lambda a: (1 + np.tanh(a / 2)) / 2,
    "normal": ndtr,
    "bell": lambda a: np.exp(-a * a / 2) / math.sqrt(2 * math.pi),
    "above": lambda a, b, yes, no: np.where(a > b, yes, no),
}


@dataclass(frozen=True)
class Program:
    """A flattened proxy: the names of its factors, its steps, and the results that are outputs."""

    names: list[str]
    steps: list[ScalarStep]
    outputs: list[Value]
    root: nodes.Node
    #: The names of the outputs, if there are several.
    labels: list[str] = field(default_factory=list)
    #: The regressor of each of them, unless they come from one linear model of scikit-learn.
    proxies: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, proxy: Any) -> "Program":
        """Flatten a fitted proxy, leaving out any terms whose weight is zero."""
        proxy = best_of(proxy)
        if not hasattr(proxy, "predict"):
            raise ValueError(f"proxy must be a fitted regressor; got {proxy!r}.")
        if not hasattr(proxy, "fit"):
            raise ValueError(f"{proxy!r} cannot be exported. Pass its study's line_proxies_.")
        check_is_fitted(proxy)
        names = factor_names(first_step(proxy))
        try:
            root = formula_of(proxy, nodes.Factors(len(names)))
        except nodes.NoFormulaError as error:
            raise ValueError(f"This proxy cannot be exported: {error}.") from None
        labels, proxies = output_labels(proxy, root), output_proxies(proxy)
        return replace(cls.of_formula(root, names), labels=labels, proxies=proxies)

    @classmethod
    def of_formula(cls, root: nodes.Node, names: list[str]) -> "Program":
        """Flatten a formula in the factors of these names."""
        builder = _StepBuilder(len(names))
        outputs = builder.entries(root)
        return cls(names, builder.steps, outputs, root)

    def with_sum(self) -> "Program":
        """Return the program with the sum of several outputs as a further one."""
        if not self.labels:
            return self
        root = nodes.Join((self.root, nodes.linear(self.root, np.ones(self.root.size))))
        labels = [*self.labels, sum_label(self.labels)]
        return replace(self.of_formula(root, self.names), labels=labels)

    def output_fingerprints(self) -> dict[str, str]:
        """Return the fingerprint that each of several outputs has as a proxy of its own."""
        if self.labels and self.proxies:
            return {label: self.of(each).fingerprint for label, each in self.proxies.items()}
        pairs = zip(self.labels, nodes.entries_of(self.root), strict=False)
        return {label: self.of_formula(own, self.names).fingerprint for label, own in pairs}

    def run(
        self, factors: Any, operations: dict[str, Callable[..., Any]] = OPERATIONS
    ) -> list[Any]:
        """Return the factors, which are usually columns of numbers, and then each step's result."""
        results = list(factors)
        for operation, arguments in self.steps:
            given = (results[a.position] if isinstance(a, Ref) else a for a in arguments)
            results.append(operations[operation](*given))
        return results

    @property
    def fingerprint(self) -> str:
        """A short hash of the names and of all the arithmetic, at full precision."""
        steps = [[step.operation, *map(_exact, step.arguments)] for step in self.steps]
        labels = [] if self.labels == numbered(len(self.labels)) else self.labels
        text = json.dumps([self.names, steps, list(map(_exact, self.outputs)), *labels])
        return hashlib.sha256(text.encode("ascii")).hexdigest()[:_N_DIGITS]


def output_labels(proxy: Any, root: nodes.Node) -> list[str]:
    """Return the names of the entries of a proxy's formula, if there are several."""
    return [] if root.size == 1 else list(output_proxies(proxy)) or numbered(root.size)


def sum_label(labels: list[str]) -> str:
    """Return a name for the sum of the outputs, which none of them has."""
    label = "Sum"
    while label in labels:
        label = f"({label})"
    return label


def identity_of(proxy: Any) -> Hashable:
    """Return what a fit shares with its copies, and with no other fit."""
    with suppress(ValueError, TypeError, AttributeError):  # It may have no formula.
        return Program.of(proxy).fingerprint
    with suppress(pickle.PicklingError, TypeError, AttributeError):
        return joblib.hash(proxy)
    return id(proxy)


def _exact(value: Value) -> int | str:
    # Adding zero turns -0.0 into 0.0.
    return int(value.position) if isinstance(value, Ref) else (value + 0.0).hex()


def format_step(step: ScalarStep, templates: dict[str, str], name_of: Callable[[Ref], str]) -> str:
    """Write a step as an expression, in a language with the usual arithmetic operators."""
    if step.operation != "sum":
        words = (name_of(a) if isinstance(a, Ref) else f"({a!r})" for a in step.arguments)
        return templates[step.operation].format(*words)
    start, *pairs = step.arguments
    text = repr(start) if start or not pairs else ""
    for weight, value in zip(pairs[::2], pairs[1::2], strict=True):
        assert isinstance(weight, float)
        assert isinstance(value, Ref)
        factor = "" if abs(weight) == 1 else f"{abs(weight)!r} * "
        text += f" {'-' if weight < 0 else '+'} {factor}{name_of(value)}"
    return text.strip().removeprefix("+ ")


def _constant(operation: str, *numbers: Any) -> float:
    """Evaluate an operation on constants, with the same result on every machine."""
    if operation == "exp":  # Unlike the other operations, NumPy's exp varies in its last bit.
        return float(decimal.Context(prec=_EXP_DIGITS).exp(decimal.Decimal(numbers[0])))
    return float(OPERATIONS[operation](*numbers))


class _StepBuilder:
    """Turns the nodes of a formula into steps, and reuses any step that already exists."""

    def __init__(self, n_factors: int) -> None:
        self.n_factors = n_factors
        self.steps: list[ScalarStep] = []
        self._refs: dict[ScalarStep, Ref] = {}
        self._entries: dict[tuple[nodes.Node, int], Value] = {}
        self._polynomials: dict[tuple[nodes.Node, int, int], Value] = {}

    def entries(self, node: nodes.Node) -> list[Value]:
        return [self.entry(node, i) for i in range(node.size)]

    def entry(self, node: nodes.Node, i: int) -> Value:
        if (node, i) not in self._entries:
            self._entries[node, i] = self._build(node, i)
        return self._entries[node, i]

    def _build(self, node: nodes.Node, i: int) -> Value:
        match node:
            case nodes.Factors():
                return Ref(i)
            case nodes.Take(source, positions):
                return self.entry(source, int(positions[i]))
            case nodes.Join(parts):
                for part in parts:
                    if i < part.size:
                        return self.entry(part, i)
                    i -= part.size
            case nodes.Linear(source, weights, bias, origin):
                used = np.flatnonzero(weights[i]).tolist()
                shifted = [self._shifted(self.entry(source, j), origin[j]) for j in used]
                return self._sum(weights[i, used], shifted, bias[i])
            case nodes.Terms(powers=powers):
                used = np.flatnonzero(powers[i]).tolist()
                polynomials = [self._polynomial(node, j, powers[i, j]) for j in used]
                return self._fold("times", polynomials or [1.0])
            case nodes.Map(source, function):
                return self._apply(function, self.entry(source, i))
            case nodes.Product(left, right):
                return self._apply("times", self.entry(left, i), self.entry(right, i))
            case nodes.Clip(source, lower, upper):
                return self._clipped(self.entry(source, i), float(lower[i]), float(upper[i]))
            case nodes.Fence(source, others):
                ends = [self._fold(end, self.entries(others)) for end in ("min", "max")]
                low, high = self._sum([2, -1], ends), self._sum([-1, 2], ends)
                return self._clipped(self.entry(source, 0), low, high)
            case nodes.Blend(_, weights, members):
                return self._sum(weights, [self.entry(member, 0) for member in members])
            case nodes.Mixture(logits, values):
                return self._mixture(self.entries(logits), self.entries(values))
            case nodes.Pick(scores, values):
                return self._pick(self.entries(scores), self.entries(values))
        raise TypeError(f"A node of type {type(node).__name__} cannot be exported.")

    def _apply(self, operation: str, *arguments: Value) -> Value:
        if not any(isinstance(argument, Ref) for argument in arguments):
            return _constant(operation, *arguments)
        step = ScalarStep(operation, arguments)
        if step not in self._refs:
            self._refs[step] = Ref(self.n_factors + len(self.steps))
            self.steps.append(step)
        return self._refs[step]

    def _fold(self, operation: str, values: list[Value]) -> Value:
        return reduce(partial(self._apply, operation), values)

    def _sum(self, weights: Any, values: Sequence[Value], constant: float = 0.0) -> Value:
        start, pairs = float(constant), []
        for weight, value in zip(map(float, weights), values, strict=True):
            if not isinstance(value, Ref):
                start += weight * value
            elif weight:
                pairs.append((weight, value))
        if not start and len(pairs) == 1 and pairs[0][0] == 1:
            return pairs[0][1]
        while len(pairs) > _MOST_TERMS:
            first, pairs = pairs[:_MOST_TERMS], pairs[_MOST_TERMS:]
            subtotal = self._apply("sum", 0.0, *(item for pair in first for item in pair))
            assert isinstance(subtotal, Ref)
            pairs.append((1.0, subtotal))
        return self._apply("sum", start, *(item for pair in pairs for item in pair))

    def _shifted(self, value: Value, origin: float) -> Value:
        return self._sum([1], [value], -origin)

    def _clipped(self, value: Value, low: Value, high: Value) -> Value:
        value = value if low == -math.inf else self._apply("max", value, low)
        return value if high == math.inf else self._apply("min", value, high)

    def _polynomial(self, terms: nodes.Terms, j: int, degree: int) -> Value:
        if degree <= 0 or terms.b[degree, j] == 0:
            return float(degree == 0)
        if (terms, j, degree) not in self._polynomials:
            last, before = (self._polynomial(terms, j, degree - back) for back in (1, 2))
            raised = self._shifted(self._variable(terms, j), terms.a[degree - 1, j])
            raised = raised if degree == 1 else self._apply("times", raised, last)
            weights = np.array([1, -terms.b[degree - 1, j]]) / terms.b[degree, j]
            self._polynomials[terms, j, degree] = self._sum(weights, [raised, before])
        return self._polynomials[terms, j, degree]

    def _variable(self, terms: nodes.Terms, j: int) -> Value:
        if terms.rotation is None:
            return self._shifted(self.entry(terms.source, j), terms.origin[j])
        shifted = list(map(self._shifted, self.entries(terms.source), terms.origin))
        return self._sum(terms.rotation[j], shifted)

    def _mixture(self, logits: list[Value], values: list[Value]) -> Value:
        if len(values) == 1:
            return values[0]
        top, ones = self._fold("max", logits), np.ones(len(values))
        odds = [self._apply("exp", self._sum([1, -1], [logit, top])) for logit in logits]
        parts = [self._apply("times", *pair) for pair in zip(odds, values, strict=True)]
        return self._apply("over", self._sum(ones, parts), self._sum(ones, odds))

    def _pick(self, scores: list[Value], values: list[Value]) -> Value:
        best, picked = scores[0], values[0]
        for k in range(1, len(scores)):
            best = best if k == 1 else self._apply("max", best, scores[k - 1])
            picked = self._apply("above", scores[k], best, values[k], picked)
        return picked
