"""Open a file of cases, packed or not, as records that can be gone through again."""

import gzip
import io
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from epicore._base.checks import brief, unknown
from epicore._base.errors import InputError
from epicore._casefile.layout import Search, Source, text_source
from epicore._casefile.workbook import MAX_UNPACKED, workbook_source

MAX_BYTES = 2 * 10**9  # once unpacked
_ZIP, _GZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".gz")
_BESIDE_DATA = re.compile(r"(^|/)(__MACOSX/|\.|read.?me|licen[cs]e)|/$", re.IGNORECASE)
_OTHER_FORMATS = {
    b"%PDF": "a PDF, not a table",
    b"PAR1": "a Parquet file: read it into a DataFrame first",
    b"\xfd7zXZ": "packed with xz: unpack it first",
    b"7z\xbc\xaf": "packed with 7-Zip: unpack it first",
    b"BZh9": "packed with bzip2: unpack it first",
    b"<!DOCTYPE": "a web page: download the raw file",
    b"<html": "a web page: download the raw file",
}
_MOST_LAYERS = 3  # as in a workbook within a zip archive


def is_file(data: Any) -> bool:
    return type(data) is not dict and isinstance(data, str | os.PathLike | io.IOBase)


@contextmanager
def opened(data: Any, search: Search) -> Iterator[Source]:
    name = "data" if isinstance(data, io.IOBase) else os.fsdecode(data)
    if re.match(r"(https?|ftp|s3)://", name):
        raise InputError(f"cannot read {name[:300]}: download the file, and give its path")
    try:
        with ExitStack() as stack:
            yield _unpacked(_seekable(data, name, stack), name, search, stack, _MOST_LAYERS)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {name[:300]}: {reason}") from None


def _seekable(data: Any, name: str, stack: ExitStack) -> IO[bytes]:
    if isinstance(data, io.TextIOBase):
        return io.BytesIO(data.read().encode("utf-8", "replace"))
    if "\0" in name:
        raise InputError(f"cannot read {name[:300]!r}: a name holds no null character")
    file: Any = data if isinstance(data, io.IOBase) else stack.enter_context(open(data, "rb"))  # noqa: SIM115
    if file is not data and os.path.isfile(data):
        _require_small(name, os.path.getsize(data), MAX_BYTES)
        return file  # type: ignore[no-any-return]
    return _copied(file, name, stack)


def _copied(stream: Any, name: str, stack: ExitStack) -> IO[bytes]:
    """A pipe can be read only once, and what is packed does not tell its size."""
    copy = stack.enter_context(SpooledTemporaryFile(2**22))  # noqa: SIM115
    while block := stream.read(shutil.COPY_BUFSIZE):  # type: ignore[attr-defined]
        copy.write(block)
        _require_small(name, copy.tell(), MAX_BYTES)
    return copy


def _require_small(name: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{name} is past the size limit of {most // 10**6:,} MB, unpacked: save the rows that "
            "you need as a CSV file"
        )


def _unpacked(file: IO[bytes], name: str, search: Search, stack: ExitStack, layers: int) -> Source:
    file.seek(0)
    start = file.read(16)
    file.seek(0)
    for signature, what in _OTHER_FORMATS.items():
        if start.lstrip().lower().startswith(signature.lower()):
            raise InputError(f"{name} is {what}")
    if start.startswith(_OLD_WORKBOOK):
        _require_small(name, file.seek(0, os.SEEK_END), MAX_UNPACKED)
        return workbook_source(file, name, search)
    if not start.startswith((*_ZIP, _GZIP)):
        if search.sheet is not None:
            raise InputError(f"{name} has no sheets to choose from: leave sheet out")
        return text_source(file, name, search)
    if not layers:
        raise InputError(f"{name} is packed many times over: unpack it first")
    if start.startswith(_GZIP):
        stream: Any = gzip.GzipFile(fileobj=file, mode="rb")
    elif not zipfile.is_zipfile(file):
        raise InputError(f"{name} is a workbook or a zip archive that is damaged or cut short")
    else:
        archive = stack.enter_context(zipfile.ZipFile(file))
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            _require_small(name, sum(each.file_size for each in archive.infolist()), MAX_UNPACKED)
            return workbook_source(file, name, search)
        member, sheet = _member(archive, name, search.sheet)
        _require_small(name, member.file_size, MAX_BYTES)
        if member.flag_bits & 1:
            raise InputError(f"{name} needs a password: unpack it first")
        stream, name = archive.open(member), f"{name} ({member.filename})"
        search = search._replace(sheet=sheet)
    with stream:
        inner = _copied(stream, name, stack)
    return _unpacked(inner, name, search, stack, layers - 1)


def _member(
    archive: zipfile.ZipFile, name: str, sheet: str | None
) -> tuple[zipfile.ZipInfo, str | None]:
    """The file to read, and what is left of `sheet` for it."""
    names = [each for each in archive.namelist() if not _BESIDE_DATA.search(each)]
    books = [each for each in names if each.lower().endswith((".xlsx", ".xls", ".ods"))]
    for book in books if sheet and sheet not in names else ():
        if sheet and (sheet.startswith(f"{book}/") or (len(books) == 1 and "." not in sheet)):
            return archive.getinfo(book), sheet.removeprefix(f"{book}/")
    if chosen := [each for each in names if sheet in (each, each.rpartition("/")[2])]:
        names, sheet = chosen, None
    names = [each for each in names if each.lower().endswith(_TABLES)] or names
    if len(names) == 1:
        return archive.getinfo(names[0]), sheet
    if not names:
        raise InputError(f"{name} holds no table")
    if sheet is not None:
        raise unknown(sheet, "file", names, f"sheet, in {name}")
    raise InputError(f'{name} holds several files, {brief(names)}: give sheet="{names[0]}"')
