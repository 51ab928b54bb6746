"""List the public names and their parameters. Run it to write a release's list to released/."""

import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import sklearn_lsmc


def parameters(function):
    """Each parameter's name, kind and default; "" stands for no default."""
    return [
        [p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public methods and properties that this package gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("sklearn_lsmc")]
    names = {name for base in own for name in vars(base)}
    # scikit-learn generates the set_*_request methods.
    return sorted(n for n in names if not n.startswith("_") and not n.endswith("_request"))


def public_signatures():
    modules = [info.name for info in pkgutil.iter_modules(sklearn_lsmc.__path__, "sklearn_lsmc.")]
    found = {}
    for module_name in ["sklearn_lsmc", *(name for name in modules if "._" not in name)]:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            item, path = getattr(module, name), f"{module_name}:{name}"
            is_warning = inspect.isclass(item) and issubclass(item, Warning)
            found[path] = None if is_warning else parameters(item)
            for member in members(item) if inspect.isclass(item) else []:
                value = getattr(item, member)
                found[f"{path}.{member}"] = parameters(value) if callable(value) else None
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_signatures().items()]
    with (Path(__file__).parent / "released" / f"{sys.argv[1]}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
