"""Write results to files and data frames."""

import csv
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import EpicoreError, InputError

if TYPE_CHECKING:
    import pandas


class MissingExtra(EpicoreError, ImportError):
    """An optional dependency is not installed."""

    __module__ = "epicore._export"  # its name in pickles, which `compat` keeps


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtra(
            f"this needs {package}, from the {extra!r} extra: pip install {package}"
        ) from error


def data_frame(columns: Mapping[str, Any]) -> "pandas.DataFrame":
    return optional("pandas", "pandas").DataFrame(dict(columns), copy=True)


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {brief(path)}")
    draft = None
    try:
        if Path(path).exists() and not Path(path).is_file():
            yield Path(path)  # a pipe or a device cannot be replaced, and a folder fails to open
            return
        target = Path(path).resolve()
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(13, "Permission denied")
        draft = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error
    finally:
        if draft is not None and os.path.exists(draft):
            draft.unlink()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_csv(path: Any, columns: Mapping[str, Any]) -> None:
    """UTF-8, with every digit that is needed to read a number back exactly."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        rows = max(map(len, columns.values()))
        for first in range(0, rows, 4096):
            block = [values[first : first + 4096] for values in columns.values()]
            cells = [
                part.tolist()
                if isinstance(part, np.ndarray) and part.dtype.kind in "biuf"
                else map(_as_text, part)
                for part in block
            ]
            writer.writerows(zip(*cells, strict=True))
