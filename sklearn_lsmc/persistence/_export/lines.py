"""A firm's lines of business, as one proxy with an output for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._formula import Join, Node, formula_of
from ..._validation.data import factor_names
from ..._validation.learners import best_of, first_step, fitted_range
from ...regressors._base import ProxyRegressor


class LineProxies(dict[str, Any]):
    """The regressor of each simulated line, and the names of the rest of the firm's value."""

    known_lines: tuple[str, ...] = ()
    total: str | None = None


class _Together(ProxyRegressor):
    """Fitted proxies of the same factors, side by side."""

    def __init__(self, proxies: dict[str, Any]) -> None:
        self.proxies = self.outputs_ = proxies
        first, *others = (first_step(each) for each in proxies.values())
        if any(factor_names(each) != factor_names(first) for each in others):
            raise ValueError("Proxies can be exported together only if they have the same factors.")
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(first, name):
                setattr(self, name, getattr(first, name))
        ranges = [ends for each in proxies.values() if (ends := fitted_range(each))]
        if len(ranges) == len(proxies):
            lows, highs = zip(*ranges, strict=True)
            self.data_min_, self.data_max_ = np.max(lows, axis=0), np.min(highs, axis=0)

    def to_formula(self, inputs: Node) -> Node:
        """Return an entry for each proxy."""
        return Join(tuple(formula_of(each, inputs) for each in self.proxies.values()))


def exported(proxy: Any) -> tuple[Any, str]:
    """Return the regressor to export, and a sentence on what it leaves out of a firm's value."""
    if hasattr(type(proxy), "line_proxies_"):
        try:
            proxy = proxy.line_proxies_
        except ValueError:  # The study has no lines.
            proxy = proxy.proxy_
    if not isinstance(proxy, Mapping) or not proxy:
        return proxy, ""
    parts = {str(name): best_of(each) for name, each in proxy.items()}
    known, total = getattr(proxy, "known_lines", ()), getattr(proxy, "total", None)
    omitted = [f"the known lines ({', '.join(map(repr, known))})"] if known else []
    omitted += [f"the rule for the firm's total ({total})"] if total else []
    note = f"This is not the firm's value, as it leaves out {' and '.join(omitted)}."
    return _Together(parts) if len(parts) > 1 else parts.popitem()[1], note if omitted else ""
