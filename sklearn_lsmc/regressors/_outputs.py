"""Several outputs: fitting a proxy to each column of values."""

from typing import Any

from sklearn.base import clone

from .._utils.parallel import run_tasks
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step


def fit_each(
    regressor: Any,
    earlier: dict[str, Any],
    X: Data,
    columns: dict[str, Array],
    weights: Array | None,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Fit a clone to each column, which the regressor's workers share out.

    A warm start continues from the ``earlier`` proxy of the same name.
    """
    parameters = regressor.get_params(deep=False)
    quiet = {k: v for k, v in (("n_jobs", None), ("verbose", False)) if k in parameters}
    tasks = []
    for name, y in columns.items():
        proxy = clone(regressor).set_params(**quiet)
        if parameters.get("warm_start") and earlier.get(name) is not None:
            proxy = earlier[name].set_params(**proxy.get_params(deep=False))
        tasks.append((proxy, name, y))
    work = {"n_jobs": parameters.get("n_jobs"), "verbose": parameters.get("verbose", False)}
    fitted = run_tasks(_fit_one, (X, weights, options), tasks, len(tasks), label="Outputs", **work)
    return dict(zip(columns, fitted, strict=True))


def _fit_one(
    X: Data, weights: Array | None, options: dict[str, Any], proxy: Any, name: str, y: Array
) -> Any:
    try:
        with inner_step():
            return proxy.fit(X, y, weights, **options)
    except ValueError as error:
        error.add_note(f"While fitting the column {name!r} of y.")
        raise
