"""Write a file atomically, so that a failure leaves the previous file intact."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: On Windows, a virus scanner or an indexer can hold a new file open for a few seconds.
_RETRY_SECONDS = 5.0
#: No save takes this long, so a lock that lasts longer was left by a process that was killed.
_STALE_LOCK_SECONDS = 15.0
#: The pause between attempts. It is too short to notice, and long enough to leave the processor
#: idle.
_PAUSE_SECONDS = 0.05


def write_atomically(target: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file that ``target`` names or links to, keeping its permissions."""
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    # Replacing a file needs only the folder's permission, so the file's own is checked here.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"{path} is read-only.")
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Lock a file against other callers of this function, while it is checked and then written."""
    lock = path.with_name(f".{path.name[:200]}.lock")
    deadline = time.monotonic() + _STALE_LOCK_SECONDS
    while time.monotonic() < deadline:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            time.sleep(_PAUSE_SECONDS)
        except OSError:  # Writing the file will fail too, with a clearer message.
            break
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()


def _replace(source: Path, target: Path) -> None:
    deadline = time.monotonic() + _RETRY_SECONDS
    while True:
        try:
            return os.replace(source, target)
        except OSError as error:
            is_temporary = isinstance(error, PermissionError) or error.errno in (errno.EBUSY, None)
            if not is_temporary or time.monotonic() > deadline:
                raise
            time.sleep(_PAUSE_SECONDS)
