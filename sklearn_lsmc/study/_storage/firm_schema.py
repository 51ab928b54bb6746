"""The entries of a stored study that describe its firm, and the figures that it covers.

A file holds no code. In place of the functions ``known`` and ``total``, it has a sample of their
results, against which the functions are checked when the study is loaded.
"""

from typing import Any

import numpy as np

from ..._sequential.cover import Cover, Stress
from ..._sequential.firm import Firm
from ..._sequential.fit import Fit
from ..._sequential.ledger import Ledger
from ..._utils.typing import Array
from ..._validation.data import check_factors
from ...measures import check_measure
from .._firm import trial_lines
from .._tables import factor_names

#: The sample has the scenarios of this many runs, most of which lie in the tail. The limits of a
#: total often bind only there.
_SAMPLED_RUNS = 256


class WrongFunction(Exception):
    """Raised if the functions that were given to ``load`` are not the study's."""


def firm_contents(firm: Firm | None, ledger: Ledger, fit: Fit | None) -> dict[str, Any] | None:
    """Describe a firm by its functions' results, which use any ``fit`` for realistic values."""
    if firm is None:
        return None
    X, lines = trial_lines(ledger)
    simulated = lines[:, : len(firm.simulated_lines)]
    if fit is not None and len(runs := ledger.runs) and (fit.line_proxies or not ledger.lines):
        X = ledger.factors(runs.take(np.linspace(0, len(runs) - 1, _SAMPLED_RUNS).astype(int)))
        simulated = fit.predict_parts(X)
    lines = np.column_stack([simulated, firm.known_values(X)])
    totals = None if firm.total is None else firm.value(lines)
    return {"known_lines": list(firm.known_lines), "X": X, "lines": lines, "totals": totals}


def firm_from(stored: Any, ledger: Ledger, known: Any, total: Any) -> Firm | None:
    """Return the firm with these functions, and refuse them unless they give the stored results."""
    stored = stored or {"known_lines": [], "totals": None}
    has = {"known": bool(stored["known_lines"]), "total": stored["totals"] is not None}
    for name, function in {"known": known, "total": total}.items():
        if has[name] and function is None:
            raise WrongFunction(
                f"needs the function {name}, which a file cannot hold. Pass it when you load the "
                f"study, as in RiskStudy.load(path, {name}=...)."
            )
        if not has[name] and function is not None:
            raise WrongFunction(f"holds a study that has no function {name}, so leave it out.")
    if not any(has.values()):
        return None
    simulated, lines = ledger.lines or ("value",), check_factors(stored["lines"], name="its firm")
    firm = Firm(
        known, total, factor_names(ledger), simulated, tuple(map(str, stored["known_lines"]))
    )
    X = check_factors(stored["X"], firm.factors, "its firm")
    _require_same("known", firm.known_values, X, lines[:, len(simulated) :])
    if total is not None:
        _require_same("total", firm.value, lines, stored["totals"])
    return firm


def _require_same(name: str, function: Any, argument: Array, stored: Array) -> None:
    try:
        found = function(argument)
    except ValueError as error:
        raise WrongFunction(f"was saved with a different function {name}: {error}") from error
    differs = ~np.isclose(found, stored, 1e-8, 1e-8 * np.abs(stored).max(initial=0))
    if differs.any():
        raise WrongFunction(
            f"was saved with a different function {name}. This one gives {found[differs][0]:.8g} "
            f"where the study's gave {stored[differs][0]:.8g}. To change the function, roll the "
            "study forward or start a new one."
        )


def cover_contents(ledger: Ledger) -> dict[str, Any]:
    """Return the entries of the covered figures."""
    cover = ledger.cover
    return {
        "moved": ledger.moved,
        "covered_measures": list(cover.measures),
        "covered_modules": {name: each.tolist() for name, each in cover.modules.items()},
        "covered_stresses": {name: each.columns.tolist() for name, each in cover.stresses.items()},
        **{f"stresses/{j}": each.values for j, each in enumerate(cover.stresses.values())},
    }


def cover_from(contents: dict[str, Any], n_scenarios: int, n_factors: int) -> dict[str, Any]:
    """Return the ledger's entries. A file has none of them if the study covers nothing."""
    factors, stresses = np.arange(n_factors), {}
    for j, (name, columns) in enumerate(contents.get("covered_stresses", {}).items()):
        stresses[name] = Stress(factors[columns], contents[f"stresses/{j}"])
    modules = {k: factors[columns] for k, columns in contents.get("covered_modules", {}).items()}
    moved = contents.get("moved", np.empty((0, n_factors)))
    shapes = [(each.values, (n_scenarios + 1, len(each.columns))) for each in stresses.values()]
    shapes.append((moved, (len(moved), n_factors)))
    is_divided = not modules or sorted(np.concatenate(list(modules.values()))) == list(factors)
    if not is_divided or any(a.shape != shape or not np.isfinite(a).all() for a, shape in shapes):
        raise ValueError("its covered figures contradict its scenarios")
    measures = tuple(map(check_measure, contents.get("covered_measures", ())))
    return {"cover": Cover(measures, stresses, modules), "moved": moved}
