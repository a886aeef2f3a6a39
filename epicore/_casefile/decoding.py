"""From a file's bytes to its text."""

import codecs
import os
from collections.abc import Iterator
from typing import Any

from epicore._base.checks import brief
from epicore._base.errors import InputError

MAX_BYTES = 20 * 10**6

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF": "a PDF, not a CSV file",
}
_WINDOWS_PAGES = (1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)


def read_bytes(path: Any) -> bytes:
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {name[:300]}: {reason}") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{name} is past the size limit of {MAX_BYTES // 10**6} MB: keep only the columns "
            "and rows to fit"
        )
    for signature, what in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {what}")
    return content


def readings(content: bytes, name: str, encoding: str | None) -> Iterator[str]:
    """The text, or for a code page each text that it may be, the likeliest first.

    Digits are the same in every code page, so the right one is that in which the headings match.
    """
    encoding = encoding or _marked(content)
    if encoding is not None:
        yield _decode(content, name, encoding)
        return
    try:
        yield content.decode("utf-8")
    except UnicodeDecodeError:
        yield content.decode("cp1252", "replace")
        yield content.decode("utf-8", "replace")  # with a stray byte pasted in
        from charset_normalizer import from_bytes

        yield from (content.decode(f"cp{page}", "replace") for page in _WINDOWS_PAGES)
        yield from map(str, from_bytes(content))


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > len(content[:4096]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(content: bytes, name: str, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)].decode(encoding, "ignore")
        raise InputError(
            f"{name}, row {before.count(chr(10)) + 1}: this is not {encoding} text; name the "
            'file\'s encoding, as in encoding="cp1252"'
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must name a text encoding, not {brief(encoding)}") from None
