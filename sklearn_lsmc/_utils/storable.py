"""Base classes that let a stored object be opened by any later release."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from .._version import __version__
from .typing import Array
from .warnings import warn

_STAMP = "_sklearn_lsmc_version"


def _release_number(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


class Stamped:
    """A base class that records the release in a pickle, and updates older pickles on loading."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _STAMP: __version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        written_by = state.pop(_STAMP, "0.1.0")  # Only this release did not record its version.
        if _release_number(written_by) > _release_number(__version__):
            warn(
                f"This {type(self).__name__} was pickled by sklearn_lsmc {written_by}, and this is "
                f"{__version__}. Its results may be wrong; upgrade sklearn_lsmc."
            )
        vars(self).update(self._parameter_defaults() | state)

    @classmethod
    def _parameter_defaults(cls) -> dict[str, Any]:
        """Return the default values, which are used for parameters that an older pickle lacks."""
        parameters = inspect.signature(cls).parameters.values()
        # A user's subclass may keep a parameter under another name, or in a property.
        is_builtin = cls.__module__.startswith("sklearn_lsmc.")
        return {p.name: p.default for p in parameters if is_builtin and p.default is not p.empty}


class Saveable(Stamped):
    """An estimator that lists the fitted attributes to store in a proxy file."""

    #: The fitted attributes that a class adds to those of its base classes. In a file, their names
    #: have no leading or trailing underscores.
    _saved: ClassVar[tuple[str, ...]] = ("n_features_in_", "data_min_", "data_max_")

    data_min_: Array
    data_max_: Array

    @classmethod
    def _all_saved(cls) -> list[str]:
        return [name for base in reversed(cls.__mro__) for name in vars(base).get("_saved", ())]

    def get_state(self) -> dict[str, Any]:
        """Return the fitted state, by the names that it has in a proxy file."""
        return {name.strip("_"): getattr(self, name) for name in self._all_saved()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file. A missing entry raises a KeyError."""
        for name in self._all_saved():
            setattr(self, name, state[name.strip("_")])
