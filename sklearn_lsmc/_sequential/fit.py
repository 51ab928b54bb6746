"""The estimated value of every scenario, given the valuations in a ledger."""

from functools import cached_property
from typing import Any

import numpy as np

from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.learners import quiet_values
from ..measures import RiskMeasure
from .allocation import relevance
from .ledger import Ledger, Stream
from .lines import ledger_of_line
from .posterior import Posterior, compute_posterior
from .regression import fit_proxy, valuations
from .repeats import fit_rolled


class Fit:
    """A proxy, and the ledger whose valuations it was fitted to."""

    def __init__(self, ledger: Ledger, proxy: Any) -> None:
        self.ledger, self.proxy = ledger, proxy

    @classmethod
    def of(cls, ledger: Ledger, previous_proxy: Any = None) -> "Fit":
        """Fit a proxy to every valuation, with ``previous_proxy`` as a warm start."""
        seed = int(ledger.stream(Stream.FITS, ledger.n_valued).integers(2**31))
        with single_thread():
            if ledger.inheritance is not None:
                return cls(ledger, fit_rolled(ledger, previous_proxy, seed))
            return cls(ledger, fit_proxy(ledger, valuations(ledger), previous_proxy, seed))

    def posterior(self, measure: RiskMeasure | None = None) -> Posterior:
        """Return the scenarios' values and the figure, for the ledger's measure or another."""
        if measure is None or measure == self.ledger.measure:
            return self._own_posterior
        return self._compute(measure)

    def relevance_at(self, X: Array) -> Array:
        """Return the relevance of each row of ``X`` to the figure.

        It is interpolated from the real-world scenarios that have a similar predicted value.
        """
        ledger, posterior = self.ledger, self.posterior()
        order = np.argsort(posterior.values)
        shares = relevance(ledger.measure, posterior, ledger.weights)[order]
        return np.interp(quiet_values(self.proxy, ledger.named(X)), posterior.values[order], shares)

    @cached_property
    def lines(self) -> list["Fit"]:
        """The fit to each line of business, made on first use because the rounds need none."""
        return fit_lines(self.ledger)

    @cached_property
    def _own_posterior(self) -> Posterior:
        return self._compute(self.ledger.measure)

    def _compute(self, measure: RiskMeasure) -> Posterior:
        rng = self.ledger.draws_stream(Stream.DRAWS, self.ledger.n_valued)
        with single_thread():
            return compute_posterior(self.proxy, self.ledger, measure, rng)


def fit_lines(ledger: Ledger) -> list[Fit]:
    """Fit a proxy to each line of business."""
    return [Fit.of(ledger_of_line(ledger, j)) for j in range(len(ledger.lines))]
