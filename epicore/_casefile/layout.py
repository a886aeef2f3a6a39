"""Find the table in a CSV file: its delimiter, its header and its rows."""

import csv
import io
import os
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from epicore._base.errors import InputError
from epicore._casefile.decoding import read_bytes, readings
from epicore._casefile.sheet import COMMENT, Recogniser, Sheet, require_rows, tidy

_DELIMITERS = ",;\t|"
_HEADER_LINES = 200  # the header is among so many first lines
_SPLIT = re.compile(r"(?:^|,)\d{1,3},\d{3}(?:[,.]|$)")


class _Header(NamedTuple):
    recognised: int
    width: int
    earliness: int  # minus the lines above it
    delimiter: str


def read_sheet(path: Any, recognise: Recogniser, wanted: int, encoding: str | None) -> Sheet:
    """The header is the line with the most recognised headings; `wanted` of them end the search."""
    name = os.fspath(path)
    best: tuple[_Header, list[str]] | None = None
    for text in readings(read_bytes(path), name, encoding):
        lines = io.StringIO(text.rstrip("\0"), newline=None).readlines()
        header = max(_candidates(lines, recognise), default=None)
        if header is not None and (best is None or header.recognised > best[0].recognised):
            best = header, lines
        if best is not None and best[0].recognised >= wanted:
            break
    if best is None:
        raise InputError(
            f"{name} holds no table: it needs a header, and at least two columns parted by "
            "commas, semicolons or tabs"
        )
    return _table(name, *best)


def _candidates(lines: list[str], recognise: Recogniser) -> Iterator[_Header]:
    for delimiter in _DELIMITERS:
        for above, line in enumerate(islice(lines, _HEADER_LINES)):
            if delimiter not in line:
                continue
            # A heading may hold a line break, so the record may reach into the next lines.
            reader = csv.reader(lines[above : above + 8], delimiter=delimiter, **_spaces(delimiter))
            try:
                cells = _headings(next(reader))
            except csv.Error:
                continue
            width = sum(map(bool, cells))
            if width > 1:
                yield _Header(sum(map(recognise, set(cells))), width, -above, delimiter)


def _spaces(delimiter: str) -> dict[str, Any]:
    return {"skipinitialspace": delimiter != "\t"}


def _headings(cells: list[str]) -> list[str]:
    first, *others = map(tidy, cells)
    return [first.lstrip("# "), *others]


def _records(name: str, lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Each record from the header on, with the number of its first line."""
    above, delimiter = -header.earliness, header.delimiter
    # A quote that is never closed swallows this last line, as it does the rows before it.
    ending = ["\n", "\n", "end"]
    reader = csv.reader(lines[above:] + ending, delimiter=delimiter, **_spaces(delimiter))
    line = above + 1
    try:
        for cells in reader:
            if reader.line_num == len(lines) - above + len(ending):
                if cells == ending[-1:]:
                    return
                break
            yield line, cells
            line = above + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f'{name}, row {line}: a quotation mark (") is opened and never closed')


def _table(name: str, header: _Header, lines: list[str]) -> Sheet:
    records = _records(name, lines, header)
    headings = _headings(next(records)[1])
    width = len(headings)
    numbers, rows, spills, snug = [], [], [], False
    for line, raw in records:
        cells = list(map(tidy, raw))
        if not any(cells) or COMMENT.match(cells[0]) or cells == headings:
            continue
        if any(cells[width:]) and any(map(str.isdigit, cells[0][:1] + cells[-1][:1])):
            raise _too_many_cells(name, line, header)
        if len(cells) <= width and (headings[-1] or not any(cells[width - 1 :])):
            snug = True
        elif header.delimiter == "," and _SPLIT.search(",".join(cells)):
            spills.append(line)
        numbers.append(line)
        rows.append(cells[:width] + [""] * (width - len(cells)))
        require_rows(len(rows), name)
    if not rows:
        raise InputError(f"{name} has no rows of data below its header")
    # A bare 1,200 makes its row longer than the others, if only by an empty cell.
    if spills and snug:
        raise _too_many_cells(name, spills[0], header)
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    return Sheet(name, headings, columns, numbers, header.delimiter)


def _too_many_cells(name: str, line: int, header: _Header) -> InputError:
    return InputError(
        f"{name}, row {line}: there are more cells than headings; put quotes around any number or "
        f"text that holds {header.delimiter!r}"
    )
