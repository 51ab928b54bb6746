"""The names that studies still use."""

from .._utils.typing import Array
from .._validation.copies import find_copies
from .._validation.copies import label_equal_rows as distinct_paths
from ._sample import are_balanced, are_paired, groups_of_paths

__all__ = ["are_balanced", "distinct_paths", "groups_of_paths", "has_repeats"]


def has_repeats(shocks: Array, *, mirrored: bool = False) -> bool:
    """Return whether paths are reused."""
    return are_paired(shocks) if mirrored else find_copies(shocks, continuous=True) is not None
