"""Base classes that let a stored object be opened by any later release.

A pickle names a class of ours only by its package and its name, and holds an estimator's fit in the
form that a proxy file does. So private modules and classes can change freely. The function
``blank`` is what every such pickle calls, and must stay here.
"""

import importlib
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

from .._version import __version__
from .typing import Array
from .warnings import warn

_STAMP, _FIT = "_sklearn_lsmc_version", "_sklearn_lsmc_fit"
_CLASSES: dict[str, type] = {}


def blank(package: str, name: str) -> Any:
    """Return an empty object of one of our classes, whose state the pickle then sets."""
    importlib.import_module(package)
    return object.__new__(_CLASSES[name])


def _release_number(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


class Stamped:
    """A base class that records the release in a pickle, and updates older pickles on loading."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("sklearn_lsmc."):
            _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> Any:
        cls = type(self)
        if _CLASSES.get(cls.__name__) is not cls:  # This is a user's subclass.
            return super().__reduce_ex__(protocol)
        return blank, (cls.__module__.partition("._")[0], cls.__name__), self.__getstate__()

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
        is_builtin = _CLASSES.get(cls.__name__) is cls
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

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        with suppress(AttributeError):  # The estimator has no complete fit.
            fit, restored = self.get_state(), object.__new__(type(self))
            restored.set_state(fit)
            return {k: v for k, v in state.items() if k not in vars(restored)} | {_FIT: fit}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != _FIT})
        if _FIT in state:
            self.set_state(state[_FIT])
