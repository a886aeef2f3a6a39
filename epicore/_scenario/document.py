"""From a file's bytes to TOML tables of a version that we know."""

import codecs
import os
import re
import tomllib
from typing import Any

from epicore._checks import brief
from epicore._errors import InputError

VERSION = 1
MAX_BYTES = 16 * 2**20

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}") from error
    require_small(content)
    document = _parse(_decode(content))
    _check_version(document)
    return document


def require_small(content: bytes) -> None:
    if len(content) > MAX_BYTES:
        raise InputError(f"a scenario file's size is past the limit of {MAX_BYTES // 2**20} MiB")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # TOML starts with an ASCII letter and holds no NUL, so one here is half of a UTF-16 unit.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 0, 2), "utf-8")


def _decode(content: bytes) -> str:
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text: save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}{_quote(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: a value is nested too deeply, or too long") from None


def _quote(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1][:200]
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    return (
        f"\n    {shown}\nText and formulas go in straight quotes, as does a key with other than "
        'a-z, digits and _; a number is written as 0.5, 1e6 or "1/14".'
    )


def _check_version(document: dict[str, Any]) -> None:
    if "version" not in document:
        raise InputError(f"the key 'version' is missing: start the file with version = {VERSION}")
    version = document["version"]
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number from 1, not {brief(version)}")
    if version > VERSION:
        raise InputError(
            f"format version {brief(version)} is newer than this epicore, which reads up to "
            f"version {VERSION}: upgrade epicore-control"
        )
