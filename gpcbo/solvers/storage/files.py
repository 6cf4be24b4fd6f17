"""Files of arrays and JSON, written atomically and read without pickle (docs/formats.md)."""

from __future__ import annotations

import dataclasses
import errno
import inspect
import json
import math
import os
import re
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from gpcbo.solvers.storage import records

VERSION = 2
RESERVED = ("header", "file", "allow_pickle")  # names that no array may have: ours, and np.savez's

Parsed = TypeVar("Parsed")
Parser = Callable[[dict[str, Any], int], Parsed]  # takes a file's content and its version


def as_path(path: Any, name: str) -> Path:
    """Check the argument ``name``, and make it an absolute path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, such as 'run.npz', not {path!r}.")
    resolved = Path(path).expanduser().resolve()  # a cost may change the working directory
    if resolved.is_dir():
        raise ValueError(f"{name} is the folder {resolved}. Name a file, such as 'run.npz'.")
    return resolved


def write(path: Path, kind: str, content: dict[str, Any], parse: Parser | None = None) -> None:
    """Replace ``path`` in one step: a reader, or a crash, finds the old file or the new.

    If ``parse`` is given, the new file must first be read back by it.
    """
    arrays: dict[str, Any] = {}
    header = {"format": f"gpcbo {kind}", "version": VERSION, "content": encode(content, arrays)}
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist", str(path))
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with scratch.open("wb") as file:
            _savez(file, header=text, **arrays)
            file.flush()
            os.fsync(file.fileno())
        try:
            if parse:
                read(scratch, kind, parse)
        except ValueError as error:
            raise TypeError(
                f"This {kind} could not be opened again ({error.__cause__!r}), so {path} was not "
                "written. Undo your changes to it, or attach only numbers, text and their arrays."
            ) from error
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
    if os.name == "posix":  # the new name is on disk only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _savez(file: BinaryIO, **arrays: Any) -> None:
    """``np.savez``, but Ctrl-C is not hidden by zipfile's complaint about a member left open."""
    try:
        np.savez(file, **arrays)
    except ValueError as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise


def read(path: Path, kind: str, parse: Parser[Parsed]) -> Parsed:
    """What ``parse`` makes of a file. Records reach it as plain entries: see ``records``."""
    damaged = (
        f"{path} is damaged, or is not a gpcbo {kind} ({{}}). It has been left as it is: restore "
        "it from a copy, or use another path."
    )
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(damaged.format("not an npz archive"))
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                broken = archive.zip.testzip()
                if broken:
                    raise ValueError(f"wrong checksum in {broken}")
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            found = header["format"]
            version = int(header["version"])
        except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
            raise ValueError(damaged.format(error)) from error
    if found != f"gpcbo {kind}":
        raise ValueError(
            f"{path} is a {found}, not a gpcbo {kind}. A result is opened by gpcbo.load, and a "
            "checkpoint by repeating the call that wrote it."
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has the newer format {version}; this gpcbo reads up to {VERSION}. "
            "Upgrade gpcbo."
        )
    try:
        return parse(decode(header["content"], arrays), version)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged.format(f"this version cannot use {error!r}")) from error


def stamp(path: Path) -> tuple[int, ...] | None:
    """The checksums of a file's members, which tell whether it has been rewritten."""
    try:
        with zipfile.ZipFile(path) as archive:
            return tuple(member.CRC for member in archive.infolist())
    except (OSError, zipfile.BadZipFile):
        return None


def encode(value: Any, arrays: dict[str, Any], where: str = "") -> Any:
    """``value`` as JSON. Its arrays go into ``arrays``, named by where they were found."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.hasobject or isinstance(value, np.ma.MaskedArray):
            raise _unfit(where, "an array of Python objects or with a mask")
        name = re.sub(r"[^\w.]|\.(?=npy$)", "_", where) or "_"  # NumPy drops a final .npy
        while name in arrays or name in RESERVED:
            name += "_"
        # Keeping the memory order keeps the order of BLAS's sums after a resumption.
        arrays[name] = value if value.flags.forc else value.copy(order="K")
        return {"$array" if isinstance(value, np.ndarray) else "$scalar": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    prefix = f"{where}." if where else ""
    if isinstance(value, tuple | list):
        return [encode(item, arrays, f"{prefix}{i}") for i, item in enumerate(value)]
    if dataclasses.is_dataclass(value):
        tag = records.tag_of(value)
        if tag is None:
            raise _unfit(where, f"an object that could not be opened again, {value!r:.60}")
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$class": tag, **encode(fields, arrays, where)}
    if not isinstance(value, dict):
        raise _unfit(where, f"a {type(value).__name__}")
    for key in value:
        if not isinstance(key, str) or key.startswith("$"):
            raise _unfit(f"{prefix}{key}", "under a key that is not text or begins with $")
    return {key: encode(item, arrays, prefix + key) for key, item in value.items()}


def decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of ``encode``, with tuples for sequences, and dictionaries for records."""
    match value:
        case list():
            return tuple(decode(item, arrays) for item in value)
        case {"$array": name}:
            return arrays[name]
        case {"$scalar": name}:
            return arrays[name][()]
        case {"$float": text}:
            return float(text)
        case dict():
            return {key: decode(item, arrays) for key, item in value.items()}
    return value


def build(kind: Any, entries: dict[str, Any]) -> Any:
    """A record from those entries that it still has. The fields that it has gained default."""
    names = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in entries.items() if name in names})


def _unfit(where: str, what: str) -> TypeError:
    return TypeError(
        f"{where} is {what}, which cannot be stored. Nothing was written: remove it, or make it "
        "numbers, text, or an array, list or dictionary of these."
    )
