"""The origin and the previous quarter, as the prior of a study."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ...regressors._rolled import RolledProxy
from ..base_value import base_scenario
from ..errors import StudySource
from ..fit import Fit
from ..ledger import Ledger
from ..prior import Prior
from ..sizes import FEWEST_ROWS
from ..tables import Runs
from .plan import are_new_runs_better, plan_repeats, where_it_failed
from .records import Origin, Previous
from .repeats import Repeats, fit_rolled


@dataclass(frozen=True, eq=False, kw_only=True)
class Inheritance(Prior):
    """The origin, the previous quarter, and whether the origin's runs are still worth repeating."""

    origin: Origin
    previous: Previous
    ids: Array | None
    is_outdated: bool = False

    def __post_init__(self) -> None:
        vars(self).update(runs=self.origin.runs, proxies=self.origin.proxies)

    def plan(self, ledger: Ledger, fit: Fit | None, number: int) -> Runs:
        """Return a round of repeats, plus new runs where the origin has none."""
        values = self.previous.values if fit is None else fit.figure.values
        return plan_repeats(ledger, self.origin, fit if number > 1 else None, values, number)

    def fit_proxy(self, ledger: Ledger, earlier: RolledProxy | None, seed: int) -> RolledProxy:
        """Return the origin's proxy, scaled, plus a fit to how the valuations differ from it."""
        return fit_rolled(ledger, self.origin, earlier, seed)

    def with_old_errors(self, ledger: Ledger, source: StudySource) -> StudySource:
        """Add the origin's errors, unless the new runs alone have set the proxy's level."""
        if not source.proxy.inherits_error:
            return source
        return replace(self.origin.source(ledger, source.proxy), misfit=source.misfit)

    def repeated_values(self, ledger: Ledger, number: int) -> tuple[Array, Array]:
        """Return the factors of a round's repeats, and their values without the old noise."""
        repeats = Repeats.of(ledger, self.origin)
        is_new = repeats.runs.round == number
        return repeats.X[is_new], repeats.without_old_noise()[is_new]

    def reviewed(self, fit: Fit) -> Self:
        """Return a copy that is outdated if the model ignores its seeds, or the tail has moved."""
        with single_thread():
            repeats = Repeats.of(fit.ledger, self.origin)
            is_useful = repeats.respects_seeds and not are_new_runs_better(
                fit, self.origin, repeats
            )
        return replace(self, is_outdated=not is_useful)

    def carried_base_value(self, fit: Fit) -> tuple[float, float] | None:
        """Return the old base value, plus the effects of the new base and of the new portfolio."""
        bases = self.previous.bases
        if not bases.can_be_carried[0]:
            return None
        change, error = self.change_at_base(fit)
        return float(bases.value[0] + bases.move[0] + change), math.hypot(bases.std_error[0], error)

    def change_at_base(self, fit: Fit) -> tuple[float, float]:
        """Return how far the portfolio's value in the base scenario has changed, and the error."""
        bases, base = self.previous.bases, base_scenario(fit.ledger)
        (new,), (old,) = fit.portfolio.values_at(base), self.origin.portfolio(fit).values_at(base)
        error = (new - old * self.previous.slopes[0]).spread
        return float(new.value - bases.predicted[0]), math.hypot(error, bases.own_error[0])

    def unvalued_share(self, ledger: Ledger, in_tail: Array) -> float:
        """Return the share of the tail where the origin's runs failed, unless it has new runs."""
        is_failed = where_it_failed(self.origin, ledger.scenarios)
        valued = np.vstack([ledger.added.X, ledger.factors(ledger.runs.told())])
        if not is_failed.any() or where_it_failed(self.origin, valued).sum() >= FEWEST_ROWS:
            return 0.0
        return float(ledger.masses[in_tail & is_failed].sum() / (ledger.masses[in_tail].sum() or 1))

    def of_line(self, line: int) -> Self:
        """Return a copy in which the line at this position takes the place of the total."""
        old, own = self.previous, np.array([line + 1])
        previous = replace(old, slopes=old.slopes[own], bases=old.bases.take(own))
        return replace(self, origin=self.origin.of_column(line + 1), previous=previous)
