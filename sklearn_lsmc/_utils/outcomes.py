"""Return the result of a user's function from a worker, together with its warnings or error."""

import os
import pickle
import socket
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .warnings import warn


@dataclass
class Outcome:
    """What a call returned or raised, and the warnings that it gave in another process."""

    returned: Any = None
    raised: Any = None
    warned: list[tuple[str, type[Warning]]] = field(default_factory=list)

    def result(self) -> Any:
        """Repeat the warnings in this process, and then return the result or raise the error."""
        for message, category in self.warned:
            warn(message, category)
        if self.raised is not None:
            raise self.raised
        return self.returned


def this_process() -> tuple[str, int]:
    """Return the host name and process id, which distinguish this process from its workers."""
    return socket.gethostname(), os.getpid()


def outcome_of(caller: tuple[str, int], function: Callable[..., Any], *arguments: Any) -> Outcome:
    """Call a function, and record its warnings if this process is not ``caller``."""
    if caller == this_process():
        return _call(function, arguments)
    with warnings.catch_warnings(record=True) as caught:
        outcome = _call(function, arguments)
    outcome.warned = list(dict.fromkeys((str(each.message), each.category) for each in caught))
    if outcome.raised is not None and not _survives_pickling(outcome.raised):
        outcome.raised = _PackedError(outcome.raised)
    return outcome


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
    try:
        return Outcome(returned=function(*arguments))
    except Exception as error:
        return Outcome(raised=error)


def _survives_pickling(value: Any) -> bool:
    try:
        return str(pickle.loads(pickle.dumps(value))) == str(value)
    except Exception:
        return False


class _PackedError:
    """A wrapper that unpickles as the error, without calling the error's unknown constructor."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        def portable(value: Any) -> Any:
            return value if _survives_pickling(value) else repr(value)

        attributes = {name: portable(value) for name, value in vars(self.error).items()}
        arguments = type(self.error), *map(portable, self.error.args)
        return type(self.error).__new__, arguments, attributes
