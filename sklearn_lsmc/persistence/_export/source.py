"""A proxy as Python or C source, and the fingerprint that identifies it there."""

import json
import re
from typing import Any

from ..._formula.program import Program, Ref, Value, format_step
from ..._validation.learners import best_of, fitted_range
from ..._validation.parameters import check_choice
from ..._version import __version__
from .lines import exported

_SHARED = {
    "times": "{} * {}",
    "over": "{} / {}",
    "abs": "fabs({})",
    "exp": "exp({})",
    "ramp": "({0} + sqrt({0} * {0} + 1)) / 2",
    "step": "{0} / sqrt({0} * {0} + 1)",
    "softplus": "fmax({0}, 0) + log1p(exp(-fabs({0})))",
    "logistic": "(1 + tanh({0} / 2)) / 2",
    "normal": "erfc(-{} / sqrt(2)) / 2",
    "bell": "0.3989422804014327 * exp(-{0} * {0} / 2)",
}
_PYTHON = _SHARED | {
    "min": "np.minimum({}, {})",
    "max": "np.maximum({}, {})",
    "above": "np.where({} > {}, {}, {})",
}
_C = _SHARED | {
    # Unlike fmin and fmax, these propagate a NaN in their first argument.
    "min": "{0} > {1} ? {1} : {0}",
    "max": "{0} < {1} ? {1} : {0}",
    "above": "{} > {} ? {} : {}",
}
_PYTHON_FILE = '''"""A proxy model, exported by sklearn_lsmc {version}."""

{imports}from collections.abc import Mapping

import numpy as np
from numpy import exp, fabs, fmax, log1p, sqrt, tanh

{erfc}#: A hash of the fitted function. The proxy's report and workbook show the same fingerprint.
FINGERPRINT = "{fingerprint}"
#: The factors, in order. The proxy is not reliable outside their fitted ranges.
FACTORS = [
{factors}
]
HAS_NAMES = {is_named}
{outputs}

def proxy(X):
    """Return the value of each scenario in X.

    A data frame, a Series, a mapping or a list of records is read by label, so its factors can
    be in any order. Numbers without labels must be in the order of FACTORS.
    """
    if isinstance(X, (list, tuple)) and any(_labels(row) is not None for row in X):
        X = np.vstack([_in_order(row) for row in X])
    X = np.atleast_2d(_in_order(X))
    if X.ndim != 2 or X.shape[1] != len(FACTORS):
        raise ValueError(f"X must have the columns {{FACTORS}}; got shape {{X.shape}}.")
    values = np.empty((len(X), {n_outputs}))
    for start in range(0, len(X), 4096):
        rows = slice(start, start + 4096)
        for k, output in enumerate(_outputs(X[rows].T.copy())):
            values[rows, k] = output
    return {result}


def _labels(X):
    """Return the labels of the numbers in X, or None if it has none."""
    for attribute in ("column_names", "columns", "_fields"):
        if hasattr(type(X), attribute):
            return list(getattr(X, attribute))
    if hasattr(X, "keys"):
        labels = list(X.keys())
        is_plain_series = hasattr(X, "iloc") and labels == list(range(len(labels)))
        return None if is_plain_series else labels
    return getattr(getattr(X, "dtype", None), "names", None)


def _in_order(X):
    """Return X as an array whose last axis is in the order of FACTORS."""
    labels = _labels(X)
    missing = [name for name in FACTORS if name not in (labels or [])]
    # If the proxy was fitted without column names, a table is read by position, as in predict.
    if labels is None or (missing and not HAS_NAMES and not isinstance(X, Mapping)):
        return np.asarray(X, dtype=np.float64)
    if missing:
        raise ValueError(f"X lacks the factors {{missing}}. Its labels are {{list(labels)}}.")
    repeated = [name for name in FACTORS if labels.count(name) > 1]
    if repeated:
        raise ValueError(f"X has the factors {{repeated}} more than once. Keep one of each.")
    if isinstance(X, tuple):
        X = dict(zip(labels, X))
    columns = [np.asarray(X[name], dtype=np.float64) for name in FACTORS]
    shapes = [column.shape for column in columns]
    if len(set(shapes) - {{()}}) > 1:
        raise ValueError(f"The factors {{FACTORS}} must be equally long; got shapes {{shapes}}.")
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _outputs(x):
{body}
'''
_PYTHON_OUTPUTS = '''#: The fingerprint of each output, in the order of the columns of proxy.
OUTPUTS = {{
{fingerprints}
}}


def outputs(X):
    """Return the values of each output, by name. X is as in proxy."""
    return dict(zip(OUTPUTS, proxy(X).T))


def total(X):
    """Return the sum of the outputs in each scenario. X is as in proxy."""
    return proxy(X).sum(axis=1)
'''


def export_source(proxy: Any, language: str = "python") -> str:
    """Write a proxy as Python or C source code that does not depend on this library.

    Parameters
    ----------
    proxy : estimator or mapping
        Anything that :func:`export_workbook` accepts, such as a study's ``line_proxies_``.
    language : {"python", "c"}, default="python"
        ``"python"`` gives a function ``proxy(X)`` that needs only NumPy. It reads a data frame, a
        Series or a mapping by label, and raises a ``ValueError`` if a factor is missing. ``"c"``
        gives the C99 function ``double proxy(const double *x)``. In both languages, an array must
        be in the order of the factors. For :ref:`several outputs <several-outputs>`, the Python
        function returns a column for each, and the C function also fills ``double *values``.

    Returns
    -------
    str
        The source code, in ASCII. It includes the proxy's :func:`fingerprint`, and lists the
        factors and their fitted ranges. The exported function does not warn outside those ranges.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> scope = {}
    >>> exec(export_source(LSMCRegressor(1).fit([[0], [1]], [1, 3])), scope)
    >>> scope["proxy"]([[0.5]]).round(8)
    array([2.])
    >>> scope["proxy"]({"x0": 0.5}).round(8)
    array([2.])
    """
    check_choice(language, "language", ("python", "c"))
    proxy, note = exported(proxy)
    program, ranges = Program.of(proxy), fitted_range(proxy)
    notes = ["fitted range unknown"] * len(program.names)
    if ranges is not None:
        notes = [f"fitted from {low:.6g} to {high:.6g}" for low, high in zip(*ranges, strict=True)]
    if language == "c":
        return (note and f"/* {_in_c_comment(note)[1:-1]} */\n") + _as_c(program, notes)
    source = _as_python(program, notes, is_named=hasattr(best_of(proxy), "feature_names_in_"))
    return (note and f"# {json.dumps(note)[1:-1]}\n") + source


def fingerprint(proxy: Any) -> str:
    """Return a short hash of a proxy's fitted function.

    Use it to check that a report, a workbook and exported source all come from the same proxy. It
    covers the names of the factors and of any outputs, and all the arithmetic, with every
    coefficient at full precision. It is the same on any machine, and after saving and loading or
    pickling. Settings that do not alter the function, such as ``n_jobs``, do not alter the
    fingerprint either.

    Parameters
    ----------
    proxy : estimator or mapping
        Anything that :func:`export_source` accepts.

    Returns
    -------
    str
        Twelve hexadecimal digits.

    Notes
    -----
    Fitting again on another machine can change the last digits of the coefficients, and so the
    fingerprint. The fitted ranges and the error bar are not part of it.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> from sklearn_lsmc.persistence import load_proxy, save_proxy
    >>> proxy = LSMCRegressor(1).fit([[0], [1]], [1, 3])
    >>> save_proxy(proxy, "proxy.json")
    >>> fingerprint(load_proxy("proxy.json")) == fingerprint(proxy)
    True
    """
    return Program.of(exported(proxy)[0]).fingerprint


def _statements(program: Program, templates: dict[str, str]) -> tuple[list[str], list[str]]:
    """Return an assignment for each step, and the outputs."""
    n_factors = len(program.names)

    def name_of(value: Value) -> str:
        if not isinstance(value, Ref):
            return repr(value)
        number = value.position - n_factors
        return f"x[{value.position}]" if number < 0 else f"v{number}"

    lines = [
        f"v{k} = {format_step(step, templates, name_of)}" for k, step in enumerate(program.steps)
    ]
    return lines, [name_of(output) for output in program.outputs]


def _as_python(program: Program, notes: list[str], is_named: bool) -> str:
    lines, outputs = _statements(program, _PYTHON)
    factors = [f"    {name!a},  # {note}" for name, note in zip(program.names, notes, strict=True)]
    listed = [f'    {name!a}: "{own}",' for name, own in program.output_fingerprints().items()]
    needs_erfc = any(step.operation == "normal" for step in program.steps)  # NumPy has none.
    return _PYTHON_FILE.format(
        imports="import math\n" if needs_erfc else "",
        erfc="erfc = np.vectorize(math.erfc, otypes=[float])\n" if needs_erfc else "",
        outputs=_PYTHON_OUTPUTS.format(fingerprints="\n".join(listed)) if listed else "",
        version=__version__,
        fingerprint=program.fingerprint,
        factors="\n".join(factors),
        is_named=is_named,
        n_outputs=len(outputs),
        result="values[:, 0]" if len(outputs) == 1 else "values",
        body="\n".join(f"    {line}" for line in [*lines, f"return [{', '.join(outputs)}]"]),
    )


def _as_c(program: Program, notes: list[str]) -> str:
    lines, (*outputs, result) = _statements(program.with_sum(), _C)
    body = [f"const double {line};" for line in lines] or ["(void)x;"]
    body += [f"values[{k}] = {output};" for k, output in enumerate(outputs)] + [f"return {result};"]
    listed = [
        f" *   values[{k}] is {_in_c_comment(name)}, with the fingerprint {own}"
        for k, (name, own) in enumerate(program.output_fingerprints().items())
    ]
    factors = zip(map(_in_c_comment, program.names), notes, strict=True)
    head = [
        f"/* A proxy model, exported by sklearn_lsmc {__version__}.",
        f" * The fingerprint of its fitted function is {program.fingerprint}.",
        " * The proxy is not reliable outside the fitted ranges of its factors:",
        *(f" *   x[{j}] is {name}, {note}" for j, (name, note) in enumerate(factors)),
        *([" * It returns the sum of these outputs:", *listed] if listed else []),
        " */",
        "#include <math.h>",
        "",
        f"double proxy(const double *x{', double *values' if outputs else ''})",
        "{",
    ]
    return "\n".join([*head, *(f"    {line}" for line in body), "}", ""])


def _in_c_comment(name: str) -> str:
    """Quote a name on one line, escaping what could end a comment or form a trigraph."""
    return re.sub(r"[*?]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(name))
