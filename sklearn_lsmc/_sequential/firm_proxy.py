"""The proxies of a firm's simulated lines, presented as one proxy of the firm's total."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._uncertainty.expressions import Expression, Predicted, joint_draws
from .._uncertainty.sources import Source
from .._utils.parallel import integer_seed
from .._utils.typing import Array, Data, Seed
from .._validation.data import check_factors
from .._validation.frames import as_table
from .._validation.learners import predicted_values, quiet_values
from .firm import Firm

#: These attributes describe the fitting scenarios, which all the lines have in common.
_SHARED = "feature_names_in_", "n_features_in_", "data_min_", "data_max_", "region_"


class FirmProxy:
    """A study's ``known`` and ``total``, applied to the proxies of its simulated lines.

    It holds the user's own functions, so it cannot be refitted, saved or exported.
    """

    def __init__(
        self, firm: Firm, names: list[str] | None, proxies: Sequence[Any], correlation: Array | None
    ) -> None:
        self._firm, self._names = firm, names
        self._proxies, self._correlation = proxies, correlation
        vars(self).update({k: getattr(proxies[0], k) for k in _SHARED if hasattr(proxies[0], k)})

    def __repr__(self) -> str:
        return f"The total of {', '.join(self._firm.lines)}, fitted by {self._proxies[0]!r}"

    def predict(self, X: Data) -> Array:
        """Return the firm's value in each scenario."""
        factors = check_factors(X, self._names)
        table, (first, *others) = as_table(factors, self._names), self._proxies
        # One warning about extrapolation is enough.
        simulated = [predicted_values(first, table), *(quiet_values(e, table) for e in others)]
        return self._firm.value(np.column_stack([*simulated, self._firm.known_values(factors)]))

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw the firm's value function from the posterior, with one column per draw."""
        factors = check_factors(X, self._names)
        table, seed = as_table(factors, self._names), integer_seed(random_state)
        shared: dict[str, Any] = {"fit": 0, "correlation": self._correlation, "n_draws": n_samples}
        lines: list[Expression] = [
            Predicted.of(Source(proxy=proxy, seed=seed, column=j, **shared), table)
            for j, proxy in enumerate(self._proxies, 1)
        ]
        return joint_draws([self._firm.total_of(lines, factors)], np.arange(len(factors)))[0].T


def implied_totals(
    firm: Firm, X: Array, predicted: Array, results: Array, noise: Array | float
) -> tuple[Array, Array]:
    """Return the firm's values that some results of its lines imply, and their slopes in them.

    A floor or a cap would turn noise into bias. The total is therefore taken as linear over the
    part of each result's distance from its prediction that may be noise, which is up to ``noise``.
    """
    moves = (results - predicted).clip(-noise, noise)
    anchors = np.column_stack([results - moves, firm.known_values(X)])
    slopes = firm.slopes(anchors)[:, : moves.shape[1]]
    return firm.value(anchors) + np.vecdot(slopes, moves), slopes
