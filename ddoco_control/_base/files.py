"""Writes that either succeed whole or leave the old files."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path


class WriteError(ValueError, OSError):
    """A path that cannot be written: bad input like any other, and what Python users catch."""


def path_of(given: object, name: str = "path") -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(
            f"`{name}` must be a path, not a {type(given).__name__}. Check the arguments' order."
        )
    return Path(given).expanduser()


def write_atomically(files: Mapping[Path, bytes], *, make_folders: bool = False) -> None:
    """Write each file beside its place, and move them there only once all are on the disk."""
    drafts: dict[Path, Path] = {}
    replaced: dict[Path, bytes | None] = {}
    try:
        for path, content in files.items():
            path = path.resolve()  # write through a link, and do not replace it
            if make_folders:
                path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
            with drafts[path].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if path.is_file():
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            old = path.read_bytes() if len(drafts) > 1 and path.is_file() else None
            os.replace(draft, path)
            replaced[path] = old
    except OSError as error:
        for done, old in replaced.items():  # the files belong together
            done.unlink() if old is None else done.write_bytes(old)
        raise WriteError(
            f"{str(path)!r} could not be written ({error.strerror or error}), and is as it was. "
            "Check that its folder exists, can be written to, and has room."
        ) from error
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()
