"""Reading and writing the package's files: whole or not at all, and never by unpickling."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from lightning_fp.errors import InputError

FORMAT_VERSION = 1


def check_format(saved: Any, source: str) -> dict[str, Any]:
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), int):
        raise InputError(f"{source} was not written by lightning-fp")
    if saved["format"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has format {saved['format']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade lightning-fp"
        )
    return saved


def read_tensors(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        # torch.load does not look at the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None
        saved = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except OSError:
        raise
    except Exception:
        saved = None
    if not isinstance(saved, dict):
        raise InputError(f"{path} is corrupt, or was not written by lightning-fp")
    return saved


def read_text(path: Path, limit: int) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if path.stat().st_size > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    data = path.read_bytes()
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} of {path} is not UTF-8: save the file as UTF-8") from None


def write_bytes(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_tensors(path: Path, saved: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(saved, buffer)
    write_bytes(path, buffer.getvalue())
