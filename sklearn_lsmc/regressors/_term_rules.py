"""The terms that a user forces into an adaptive polynomial, or keeps out of it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from .._validation.labels import position_of
from .._validation.parameters import check_integer
from ..basis._terms import check_degree
from ._selection import Term

#: The limit for factors that a ``max_degree`` mapping leaves out. It is that parameter's default.
DEFAULT_DEGREE = 8


class TermRules:
    """The limits on a term's degrees and number of factors, and the terms to include or exclude."""

    def __init__(
        self, names: list[str], max_degree: Any, max_interaction: Any, include: Any, exclude: Any
    ) -> None:
        """Validate an estimator's parameters against the names of its factors."""
        if isinstance(max_degree, Mapping):
            self.by_factor = [DEFAULT_DEGREE] * len(names)
            for factor, degree in max_degree.items():
                j = position_of(factor, names, "max_degree")
                self.by_factor[j] = check_degree(degree, f"max_degree[{factor!r}]")
            self.max_degree = max(*self.by_factor, DEFAULT_DEGREE)
        else:
            self.max_degree = check_degree(max_degree, "max_degree")
            self.by_factor = [self.max_degree] * len(names)
        most = len(names) if max_interaction is None else max_interaction
        self.max_interaction = check_integer(most, "max_interaction")
        self.include = _terms(include, names, "include")
        self.exclude = _terms(exclude, names, "exclude")
        for term in self.include:
            if not self.allows(term):
                named = {name: power for name, power in zip(names, term, strict=True) if power}
                raise ValueError(
                    f"include contains the term {named}, which exclude, max_degree or "
                    "max_interaction rules out. Remove the term, or relax that setting."
                )

    def allows(self, term: Term) -> bool:
        """Return whether a term may be chosen. Multiples of an excluded term may not."""
        return (
            sum(term) <= self.max_degree
            and all(map(int.__le__, term, self.by_factor))
            and sum(map(bool, term)) <= self.max_interaction
            and not any(all(map(int.__ge__, term, barred)) for barred in self.exclude)
        )

    @property
    def restricts(self) -> bool:
        """Whether more than the total degree limits the terms."""
        limits_degrees = min(self.by_factor) < self.max_degree
        return bool(self.exclude) or limits_degrees or self.max_interaction < len(self.by_factor)

    def forced(self, caps: list[int], max_terms: int) -> list[Term]:
        """Return the included terms and their divisors, with each term after its divisors."""
        terms: set[Term] = set()
        for term in self.include:
            if any(map(int.__gt__, term, caps)):
                raise ValueError(
                    f"include contains the term with the powers {term}, but one of its factors has "
                    "too few distinct values for its power. Lower that power."
                )
            if math.prod(power + 1 for power in term) <= max_terms:
                terms.update(itertools.product(*(range(power + 1) for power in term)))
            if term not in terms or len(terms) > max_terms:
                raise ValueError(
                    "The terms in include, together with their divisors, are more than the "
                    f"{max_terms:,} terms that max_terms and the number of rows allow. Include "
                    "fewer terms, raise max_terms or add rows."
                )
        return sorted(terms, key=lambda term: (sum(term), term))


def _terms(given: Any, names: list[str], parameter: str) -> list[Term]:
    entries = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise ValueError(
            f"{parameter} must be a list of terms, each a mapping from factors to powers such as "
            f"{{'equity': 2, 'rate': 1}}; got {given!r}."
        )
    terms = []
    for entry in entries:
        powers = [0] * len(names)
        for factor, power in entry.items():
            degree = check_degree(power, f"A power in {parameter}")
            powers[position_of(factor, names, parameter)] = degree
        if not any(powers) and parameter == "exclude":
            raise ValueError(
                "exclude cannot contain the constant term, which every model has. Give each "
                "excluded term at least one positive power."
            )
        terms.append(tuple(powers))
    return terms
