"""Checks on parameters. Each error says what was given and what is needed."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._utils.typing import Array
from .frames import plain
from .labels import in_order

#: A matrix that was typed in or estimated still counts as valid with rounding errors of this size.
MATRIX_TOLERANCE = 1e-8


def check_integer(value: Any, name: str, minimum: int = 1) -> int:
    """Return ``value`` as an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        hint = f" Write {int(value):_}." if isinstance(value, float) and value.is_integer() else ""
        given = f"a {type(value).__name__}" if getattr(value, "ndim", 0) > 1 else repr(value)
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {given}.{hint}")
    return int(value)


def check_number(
    value: Any,
    name: str,
    *,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    above: float = -math.inf,
) -> float:
    """Return ``value`` as a finite float within the bounds."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and minimum <= number <= maximum and number > above:
            return number
    bounds = {"above": above, "at least": minimum, "at most": maximum}
    needs = "".join(f", {word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
    raise ValueError(f"{name} must be a finite number{needs}; got {value!r}.")


def check_probability(value: Any, name: str) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    number = check_number(value, name)
    if not 0 < number < 1:
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.{hint}")
    return number


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(value: Any, name: str) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def is_keyword(value: Any, name: str, keyword: str) -> bool:
    """Return whether a parameter that accepts a number or ``keyword`` is set to the keyword."""
    if isinstance(value, str) and value != keyword:
        raise ValueError(f"{name} must be {keyword!r} or a number; got {value!r}.")
    return isinstance(value, str)


def _as_floats(value: Any, name: str) -> Array:
    try:
        return np.array(plain(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only; got {value!r}.") from error


def check_numbers(value: Any, name: str, size: int | None = None, **bounds: float) -> Array:
    """Return a vector of numbers. If ``size`` is given, a single number is repeated to fill it."""
    vector = _as_floats(value, name)
    if vector.ndim == 0 and size is not None:
        vector = np.full(size, vector)
    if vector.ndim != 1 or not len(vector) or size not in (None, len(vector)):
        needs = "a sequence of numbers" if size is None else f"one number or {size} of them"
        raise ValueError(f"{name} must be {needs}; got shape {vector.shape}.")
    for number in vector.tolist():
        check_number(number, name, **bounds)
    return vector


def check_matrix(value: Any, name: str, shape: tuple[int, int]) -> Array:
    """Return a finite matrix of the given shape."""
    matrix = _as_floats(value, name)
    if matrix.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite; it holds NaN or infinity.")
    return matrix


def check_covariance(value: Any, name: str, size: int) -> Array:
    """Return a symmetric, positive semi-definite matrix."""
    matrix = check_matrix(in_order(value, None, name), name, (size, size))
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / np.outer(scale, scale)
    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > MATRIX_TOLERANCE:
        i, j = divmod(int(asymmetry.argmax()), size)
        raise ValueError(
            f"{name} must be symmetric; [{i}, {j}] is {matrix[i, j]:g} "
            f"and [{j}, {i}] is {matrix[j, i]:g}."
        )
    smallest = np.linalg.eigvalsh(scaled)[0]
    if smallest < -MATRIX_TOLERANCE:
        raise ValueError(
            f"{name} must be positive semi-definite; it has an eigenvalue of {smallest:.3g}."
        )
    return matrix


def check_correlation(value: Any, name: str, size: int) -> Array:
    """Return a correlation matrix. A single number is the correlation of every pair."""
    if isinstance(value, numbers.Real):
        pairwise = check_number(value, name, minimum=-1, maximum=1)
        value = np.where(np.eye(size, dtype=bool), 1.0, pairwise)
    matrix = check_covariance(value, name, size)
    if np.abs(np.diag(matrix) - 1).max() > MATRIX_TOLERANCE:
        raise ValueError(f"{name} must have ones on its diagonal; got {np.diag(matrix)}.")
    return matrix


def check_horizon(horizon: Any, maturity: Any) -> None:
    """Refuse a horizon that is not strictly between today and maturity."""
    check_number(maturity, "maturity", above=0)
    if check_number(horizon, "horizon", above=0) >= maturity:
        raise ValueError(f"horizon must come before maturity ({maturity:g}); got {horizon:g}.")
