"""The record of the proxy, the data and the software that a report is based on."""

import datetime
import importlib.metadata
import platform
from typing import Any, NamedTuple

from .._sequential.firm_proxy import FirmProxy
from .._validation.learners import best_of, final_step
from .._version import __version__
from ..persistence import fingerprint
from ..regressors._base import count_parameters
from ._evidence import Evidence
from ._numbers import counted


class Identity(NamedTuple):
    """The proxy's kind and size in words, and its fingerprint if it has one."""

    kind: str
    size: str
    fingerprint: str | None


def identify(evidence: Evidence) -> Identity:
    """Describe the proxy, so that a reader can match it to a file or a workbook."""
    proxy = best_of(evidence.request.proxy)
    last = best_of(final_step(proxy))
    kind = type(last).__name__ + (" in a Pipeline" if last is not proxy else "")
    if isinstance(proxy, FirmProxy):
        kind = "The firm's total, computed from a proxy of each simulated part"
    elif not hasattr(proxy, "predict"):
        kind = f"The function {getattr(proxy, '__name__', kind)}"
    size = counted(evidence.X.shape[1], "risk factor")
    if count := count_parameters(last):
        # A penalised fit reports its effective number of coefficients, which is less than it
        # stores.
        noun = "effective coefficient" if hasattr(last, "sample_y") else "coefficient"
        size += f" and {counted(count, noun)}"
    try:
        return Identity(kind, size, fingerprint(proxy))
    except (ValueError, TypeError):
        return Identity(kind, size, None)


def date_in_words(as_of: Any) -> str | None:
    """Return the valuation date as text, leaving out a time of midnight."""
    if isinstance(as_of, datetime.datetime) and as_of.time() == datetime.time():
        as_of = as_of.date()
    return None if as_of is None else str(as_of)


def record_table(evidence: Evidence, identity: Identity) -> list[list[str]]:
    """Return what is needed to trace the report and to repeat it."""
    request = evidence.request
    proxy = best_of(request.proxy)
    parameters = proxy.get_params() if hasattr(proxy, "get_params") else {}
    seeds = [f"{key} = {seed}" for key, seed in parameters.items() if key.endswith("random_state")]
    if request.study is not None:
        seeds.insert(0, f"study = {request.study.seed}")
    packages = ("scikit-learn", "numpy", "scipy", "pandas")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    versions = [f"sklearn_lsmc {__version__}", *versions, f"Python {platform.python_version()}"]
    link = "None, because this proxy cannot be exported."
    if identity.fingerprint:
        link = f"{identity.fingerprint}. A workbook of the same proxy shows the same fingerprint."
    return [
        ["Item", "Record"],
        ["Valuation date", date_in_words(request.as_of) or "Not stated"],
        ["Unit", request.unit or "Not stated"],
        ["Written", f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"],
        ["Proxy", getattr(proxy, "__name__", None) or repr(proxy)],
        ["Size", identity.size],
        ["Fingerprint", link],
        ["Measure", repr(request.measure)],
        ["Seeds", "; ".join([*seeds, "this report's own random numbers = 0"])],
        ["Software", ", ".join(versions)],
        *(
            [name, f"{counted(rows, 'row')}, SHA-256 {digest}"]
            for name, (rows, digest) in evidence.hashes.items()
        ),
    ]
