"""The one writer of files. It treats a path as ``open`` does, but never leaves half a file."""

import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path

UserPath = str | os.PathLike[str]


def check_destination(path: UserPath) -> Path:
    """Resolve any ``~`` and links in ``path``, and raise an error unless it can be written."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Add a file's name.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        locked = "it" if target.exists() else "its folder"
        raise PermissionError(
            f"Cannot write {path}: {locked} is read-only. Change that, or choose another path."
        )
    return target


def write_atomically(path: UserPath, content: bytes) -> Path:
    """Write beside the file and then rename over it, wherever the rename would change no more."""
    target = check_destination(path)
    try:
        existing = target.stat() if target.exists() else None
        if existing and not _can_be_replaced(target, existing):
            target.write_bytes(content)
        else:
            _replace(target, content, existing)
    except OSError as error:  # which would name the temporary file
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    return Path(path).expanduser()


def _can_be_replaced(target: Path, existing: os.stat_result) -> bool:
    """Whether it is a regular file with one name, in a folder that can be written."""
    is_plain = stat.S_ISREG(existing.st_mode) and existing.st_nlink == 1
    return is_plain and os.access(target.parent, os.W_OK)


def _replace(target: Path, content: bytes, existing: os.stat_result | None) -> None:
    """Write a temporary file with the old one's permissions, and rename it over the target."""
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Nobody else may open it before it has the permissions of the file that it replaces.
        temporary.touch(0o600 if existing else 0o666, exist_ok=False)
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if existing:
            for owner in (-1, existing.st_uid):  # only root may give a file away
                with suppress(PermissionError, AttributeError):
                    os.chown(temporary, owner, existing.st_gid)
            temporary.chmod(stat.S_IMODE(existing.st_mode))
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
