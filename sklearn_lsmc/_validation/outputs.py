"""Name a proxy's outputs, and pair a table of values with them."""

from collections.abc import Sequence
from typing import Any

from .._utils.typing import Array, Data
from .data import checked_outputs
from .frames import column_names
from .learners import innermost, output_proxies


def one_regressor(proxy: Any) -> Any:
    """Return the regressor inside a proxy's wrappers or, of several outputs, that of the first."""
    return innermost(next(iter(output_proxies(proxy).values()), proxy))


def numbered(n_outputs: int) -> list[str]:
    """Return the names of outputs that were given none."""
    return [f"y{j}" for j in range(n_outputs)]


def paired_outputs(values: Data, outputs: Sequence[str], name: str) -> Array:
    """Return values with a column for each of a proxy's ``outputs``, or with one for their sum."""
    table, given = checked_outputs(values, name)
    if given:
        return table[:, order_of_outputs(given, outputs, name)]
    (label,) = column_names(values) or [getattr(values, "name", None)]
    if label in outputs:
        raise ValueError(
            f"{name} holds only the output {label!r}, but the proxy has {list(outputs)}. Pass a "
            f"column for each, or their sum. To use that output alone, take outputs_[{label!r}]."
        )
    return table


def order_of_outputs(given: list[str], outputs: Sequence[str], name: str) -> list[int]:
    """Return where each output is among those ``given``: by name, if both sides have names."""
    if not outputs:
        raise ValueError(
            f"{name} must be one column of numbers, as the proxy has one output; got the columns "
            f"{given}. If they are the parts of that output, pass their sum."
        )
    if set(given) == set(outputs):
        return [given.index(each) for each in outputs]
    is_named = all(list(side) != numbered(len(side)) for side in (given, outputs))
    if not is_named and len(given) == len(outputs):
        return list(range(len(given)))
    faults = [f"it lacks {each!r}" for each in outputs if each not in given]
    faults += [f"{each!r} is not one of them" for each in given if each not in outputs]
    fault = faults[0] if is_named else f"it has {len(given)}"
    raise ValueError(f"{name} must have the proxy's outputs, {list(outputs)}, but {fault}.")


def require_one_output(proxy: Any) -> None:
    """Raise an error if the clusters of a proxy are wanted, and it has several outputs."""
    if names := list(output_proxies(proxy)):
        is_ours = hasattr(innermost(proxy), "outputs_")
        raise ValueError(
            f"Each of the outputs {names} has clusters of its own. Use the proxy of one, such as "
            + (f"outputs_[{names[0]!r}]." if is_ours else "estimators_[0].")
        )
