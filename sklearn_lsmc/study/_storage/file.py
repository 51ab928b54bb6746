"""Reading and writing study files, which are ZIP archives of JSON and arrays, without code."""

import hashlib
import io
import itertools
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger
from ..._utils.atomic import locked, write_atomically
from ..._utils.typing import Array
from ..._utils.warnings import warn
from ..._validation.parameters import check_integer
from ..._version import __version__
from ...persistence._codec import MALFORMED, UnsupportedTypeError, decode, encode
from .._tables import SAME_TOLERANCE
from .old_formats import OLD_INTEGERS, upgraded
from .schema import FORMAT_VERSION, QUARTER, Omitted, contents_of, engine_from

FORMAT = "sklearn_lsmc.study"
_HEADER, _IDS, _NUMBERS = "study.json", "ids.json", "header_arrays"


class _Unreadable(Exception):
    """Raised for a file that cannot be read for a reason other than damage."""


#: What a file may not be able to hold, and the user gives again when it is read, by name.
Given = dict[str, Any]


def given_by(ledger: Ledger) -> Given:
    """Take from a study what its file may need in order to be read."""
    functions = {name: each.function for name, each in ledger.firm.functions.items()}
    return {"measure": ledger.measure, "estimator": ledger.estimator, **functions}


class StudyFiles:
    """Reads and writes one study, and refuses to overwrite results that others have saved since."""

    def __init__(self) -> None:
        #: The digest and the number of corrections of each file, when it was last read or written.
        self.last_seen: dict[Path, tuple[bytes, int]] = {}

    def read(self, path: str | os.PathLike[str], given: Given) -> Engine:
        """Read a study, using what is ``given`` where the file could not store it."""
        with Path(path).open("rb") as file:
            engine = _read(file, path, given)
            self.last_seen[Path(path).resolve()] = _digest(file), engine.ledger.n_corrections
        return engine

    def adopt(self, other: "StudyFiles") -> None:
        """Take over another reader's record of files, once its study is known to be this one."""
        self.last_seen |= other.last_seen

    def write(self, engine: Engine, path: str | os.PathLike[str]) -> None:
        """Save a study. A measure or estimator that cannot be stored is left out."""
        engine.ledger.firm.checked()
        data, place = _archive(engine), Path(path).resolve()
        with locked(place):
            if place.is_file():
                self._protect(engine.ledger, place)
            write_atomically(place, data.getvalue())
        self.last_seen[place] = _digest(data), engine.ledger.n_corrections

    def _protect(self, ledger: Ledger, path: Path) -> None:
        """Keep a copy of another study, and refuse to lose results that were added to this one."""
        digest, n_corrections = self.last_seen.get(path, (None, 0))
        with path.open("rb") as file:
            if _digest(file) == digest or not zipfile.is_zipfile(file):
                return
            try:
                stored = _read(file, path, given_by(ledger)).ledger
            except ValueError:  # It may be a study that this release cannot read.
                stored = None
        if stored is None or not is_same_study(ledger, stored):
            _keep_copy(path)
            return
        is_corrected = stored.n_corrections > n_corrections
        if digest is not None and (is_corrected or not has_valuations_of(ledger, stored)):
            raise ValueError(
                f"Someone else has saved results to {path} since this study was loaded or saved, "
                "and saving would overwrite them. Load the file again, pass your results to "
                "tell(), and save that study. To keep both versions as they are, save under "
                "another name."
            )


def _keep_copy(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.replaced-{number}") for number in itertools.count(1))
    copy = shutil.copy2(path, next(name for name in names if not name.exists()))
    warn(
        f"{path} held another study, which is now kept as {Path(copy).name}. Give each study and "
        "each quarter a file of its own."
    )


def _digest(file: io.BytesIO | io.BufferedReader) -> bytes:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").digest()


def _archive(engine: Engine) -> io.BytesIO:
    contents = {k: v for k, v in contents_of(engine).items() if not k.endswith("/function")}
    # There can be millions of ids, so those that are not integers stay out of the header too.
    ids = contents.pop("ids") if isinstance(contents["ids"], list) else None
    arrays = {name: item for name, item in contents.items() if isinstance(item, np.ndarray)}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"sklearn_lsmc {__version__}",
        **{name: _encoded(name, item) for name, item in contents.items() if name not in arrays},
    }
    parts, n_moved = [np.empty(0)], 0
    for node in _float_arrays(header):  # A proxy's numbers would be large and slow as text.
        parts.append(decode(node).ravel())
        del node["array" if "array" in node else "base64"]
        node["start"], n_moved = n_moved, n_moved + len(parts[-1])
    arrays[_NUMBERS] = np.concatenate(parts)
    header["shapes"] = {name: array.shape for name, array in arrays.items()}
    header["integers"] = [name for name, array in arrays.items() if array.dtype.kind in "iub"]
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        text = json.dumps(header, separators=(",", ":"), allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        if ids is not None:
            archive.writestr(zipfile.ZipInfo(_IDS), json.dumps(ids, separators=(",", ":")))
        for name, array in arrays.items():
            stored = array.astype("<i8" if name in header["integers"] else "<f8", copy=False)
            archive.writestr(zipfile.ZipInfo(name), stored.tobytes())
    return data


def _float_arrays(node: Any) -> Iterator[dict[str, Any]]:
    """Yield the objects that stand for arrays of floats, anywhere in the header."""
    if isinstance(node, dict) and node.get("dtype") == "float64":
        yield node
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _float_arrays(item)


def _read(file: IO[bytes], path: str | os.PathLike[str], given: Given) -> Engine:
    file.seek(0)
    if file.read(2) != b"PK":
        raise ValueError(f"{path} is not a study file, which is a ZIP archive.")
    try:
        with zipfile.ZipFile(file) as archive, np.errstate(all="raise", under="ignore"):
            contents = _read_contents(archive)
            for name in ("measure", "estimator"):
                contents[name] = _stored_or_given(name, contents[name], given[name])
            return _with_functions_checked(engine_from(contents | _functions(contents, given)))
    except _Unreadable as error:
        raise ValueError(f"{path} {error}") from None
    except (*MALFORMED, zipfile.BadZipFile, EOFError, RuntimeError, OSError) as error:
        cause = f"an entry is missing ({error})" if type(error) is KeyError else error
        raise ValueError(f"{path} is truncated or damaged: {cause}") from error


def _functions(contents: dict[str, Any], given: Given) -> dict[str, Any]:
    """Return the entries of the user's functions, which a file cannot hold."""
    entries: dict[str, Any] = {}
    for name in ("known", "total"):
        function, is_needed = given.get(name), f"firm/{name}/name" in contents
        if is_needed and function is None:
            raise _Unreadable(
                f"needs the function {name}, which a file cannot hold. Pass it when you load the "
                f"study, as in RiskStudy.load(path, {name}=...)."
            )
        if not is_needed and function is not None:
            raise _Unreadable(f"holds a study that has no function {name}, so leave it out.")
        for path in (f"firm/{name}", f"{QUARTER}/firm/{name}"):
            entries |= {f"{path}/function": function} if f"{path}/name" in contents else {}
    return entries


def _with_functions_checked(engine: Engine) -> Engine:
    """Refuse functions that are not the study's. Drop the previous quarter if it had others."""
    for name, function in engine.ledger.firm.functions.items():
        if difference := function.difference():
            raise _Unreadable(
                f"was saved with a different function {name}: {difference} To change the function, "
                "roll the study forward or start a new one."
            )
    earlier = engine.ledger.earlier
    old = earlier.previous.quarter if earlier else None
    if earlier and old and any(each.difference() for each in old.firm.functions.values()):
        earlier = replace(earlier, previous=replace(earlier.previous, quarter=None))
        engine.ledger = replace(engine.ledger, earlier=earlier)
    return engine


def _encoded(name: str, item: Any) -> Any:
    try:
        if name == "estimator":
            _require_refittable(item)
        return encode(item, name)
    except UnsupportedTypeError:
        if name == "cover/measures":
            warn(
                "A study file cannot hold these covered measures. Call cover() again after loading."
            )
            return []
        if name in ("measure", "estimator"):  # The rest are proxies, which are refitted on loading.
            warn(
                f"A study file cannot hold this {name}, so it is left out. Pass it again when you "
                f"load the study, as in RiskStudy.load(path, {name}=...)."
            )
        return {"omitted": type(item).__name__}


def _decoded(node: Any) -> Any:
    is_omitted = isinstance(node, dict) and "omitted" in node
    return Omitted(str(node["omitted"])[:80]) if is_omitted else decode(node)


def _require_refittable(estimator: Any) -> None:
    """Refuse an estimator that could not be refitted from what a file would store of it."""
    parts = [estimator, *(estimator.get_params().values() if estimator is not None else ())]
    # A transformer's parameters do not include its set_output setting, and hyperparameter searches
    # are not stored.
    if any(hasattr(part, "transform") or hasattr(part, "scoring") for part in parts):
        raise UnsupportedTypeError


def _read_contents(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = _read_header(archive)
    shapes, contents = header.pop("shapes"), dict[str, Any]()
    integers = header.get("integers", [e for e in shapes if OLD_INTEGERS.search(e)])
    for name, shape in shapes.items():
        dtype = "<i8" if name in integers else "<f8"
        contents[name] = np.frombuffer(_read_entry(archive, name), dtype).reshape(shape)
    for node in _float_arrays(header) if _NUMBERS in contents else ():
        node["array"] = contents[_NUMBERS][node["start"] :][: int(np.prod(node["shape"]))]
    contents = {name: _decoded(node) for name, node in header.items()} | contents
    if _IDS in archive.namelist():
        contents["ids"] = json.loads(_read_entry(archive, _IDS))
    return upgraded(contents, header["format_version"])


def _read_entry(archive: zipfile.ZipFile, name: str) -> bytes:
    entry = archive.getinfo(name)
    if entry.compress_type != zipfile.ZIP_STORED:
        raise ValueError("it is compressed, and could unpack to any size")
    file_size = os.fstat(cast(IO[bytes], archive.fp).fileno()).st_size
    if max(entry.compress_size, entry.file_size) > file_size:
        raise ValueError("an entry is larger than the file")
    return archive.read(name)


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if _HEADER not in archive.namelist():
        raise _Unreadable(f"is not a study file: it holds no {_HEADER}.")
    header = json.loads(_read_entry(archive, _HEADER))
    if header["format"] != FORMAT:
        raise _Unreadable(f"is not a study file: its format is not {FORMAT!r}.")
    if check_integer(header["format_version"], "format_version") > FORMAT_VERSION:
        raise _Unreadable(
            f"has the newer format version {header['format_version']}; this release reads up to "
            f"{FORMAT_VERSION}. Upgrade sklearn_lsmc."
        )
    return header


def _stored_or_given(name: str, stored: Any, given: Any) -> Any:
    if not isinstance(stored, Omitted):
        return stored
    if given is None:
        raise _Unreadable(
            f"was saved without its {name}, a {stored.class_name}. Pass it when you load the "
            f"study, as in RiskStudy.load(path, {name}=...)."
        )
    return given


def is_same_study(one: Ledger, other: Ledger) -> bool:
    """Return whether both were started with the same settings and scenarios."""
    tables = [e.added.value[e.added.batch == 1] if e.is_of_table else None for e in (one, other)]
    names = "scenarios", "masses", "base", "base_value", "line_base_values"
    pairs = [tables, *([getattr(one, name), getattr(other, name)] for name in names)]
    return _settings(one) == _settings(other) and all(_are_close(*pair) for pair in pairs)


def has_valuations_of(ahead: Ledger, behind: Ledger) -> bool:
    """Return whether ``ahead`` has every valuation of ``behind``, or has corrected it since."""
    n_runs, n_added = len(behind.runs), len(behind.added)
    extensions = zip(ahead.extensions, behind.extensions, strict=False)
    if any(mine != theirs for mine, theirs in extensions):
        return False
    if len(ahead.accurate or ()) < len(behind.accurate or ()):
        return False
    if len(ahead.runs) < n_runs or len(ahead.added) < n_added:
        return False
    mine, theirs = ahead.runs.take(np.arange(n_runs)), behind.runs
    is_kept = (mine.value == theirs.value) | ~theirs.is_told
    if ahead.n_corrections > behind.n_corrections:
        is_kept |= ~mine.is_pending
    waiting = behind.held_paths.take(mine.is_pending[behind.held_paths.run])
    held = set(zip(ahead.held_paths.run, ahead.held_paths.path, strict=True))
    return (
        np.array_equal(mine.scenario, theirs.scenario)
        and np.array_equal(mine.old_run, theirs.old_run)
        and bool((is_kept & (theirs.is_pending | ~mine.is_pending)).all())
        and held.issuperset(zip(waiting.run, waiting.path, strict=True))
        and _are_close(ahead.added.value[:n_added], behind.added.value)
    )


def _settings(ledger: Ledger) -> tuple[Any, ...]:
    return (
        ledger.budget - sum(paths for paths, _ in ledger.extensions),
        ledger.n_rounds - sum(rounds for _, rounds in ledger.extensions),
        ledger.max_scenarios,
        ledger.path_counts,
        type(ledger.measure),
        vars(ledger.measure),
        ledger.entropy,
        ledger.names,
        ledger.id_column,
        ledger.lines,
        ledger.earlier and (ledger.earlier.origin.entropy, repr(ledger.earlier.previous.capital)),
        ledger.denoising.shock_names,
        ledger.denoising.control_names,
        None if ledger.ids is None else ledger.ids.tolist(),
        repr(ledger.estimator),
    )


def _are_close(one: Any, other: Any) -> bool:
    if one is None or other is None or np.shape(one) != np.shape(other):
        return one is other
    one, other = np.nan_to_num(one), np.nan_to_num(other)  # A base value may be left out.
    sizes: Array = np.abs(other).max(axis=0, initial=0)
    return bool((np.abs(np.subtract(one, other)) <= SAME_TOLERANCE * sizes).all())
