"""Find the table in a text file: its encoding, its delimiter, its header and its records."""

import csv
import io
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, zip_longest
from typing import IO, Any, NamedTuple

from epicore._base.errors import InputError
from epicore._casefile.dates import is_date
from epicore._casefile.decoding import MAX_BYTES, Codec, codecs_for, decoded, undecodable
from epicore._casefile.numbers import is_number
from epicore._casefile.sheet import Recogniser, tidy

HEADER_LINES = 200  # the header is among so many first lines
_DELIMITERS = ",;\t|"
_HEAD, _BLOCK = 2**18, 2**18  # bytes by which the form is chosen; characters read at once
_END = "\x1eend"


class Search(NamedTuple):
    """What to look for. `wanted` recognised headings end the search for the encoding."""

    recognise: Recogniser
    wanted: int
    least_width: int = 2
    encoding: str | None = None
    sheet: str | None = None


class Source(NamedTuple):
    name: str
    headings: list[str]
    delimiter: str
    records: Callable[[], Iterator[tuple[int, list[str]]]]  # below the header, with their lines


class Header(NamedTuple):
    """A line that may be the header. The greatest is taken."""

    recognised: int
    plausible: bool  # it holds no data, and a row of data follows
    width: int
    earliness: int  # minus the lines above it
    delimiter: str


def text_source(file: IO[bytes], name: str, search: Search) -> Source:
    head = file.read(_HEAD)
    if len(head) == _HEAD:
        _require_a_line_end(file, name, head)
    best: tuple[Header, Codec] | None = None
    for codec in codecs_for(head, search.encoding):
        text = decoded(head, name, codec, whole=len(head) < _HEAD)
        lines = list(islice(io.StringIO(text.rstrip("\0"), newline=None), HEADER_LINES + 8))
        header = max(_candidates(lines, search), default=None)
        if header is not None and (best is None or header.recognised > best[0].recognised):
            best = header, codec
        if best is not None and best[0].recognised >= search.wanted:
            break
    if best is None:
        raise InputError(
            f"{name} holds no table: it needs a header, and at least two columns parted by "
            'commas, semicolons or tabs. For one column with a date a case, give count="day"'
        )
    records = partial(_records, file, name, *best)
    headings, depth = headings_of([cells for _, cells in islice(records(), 2)])
    return Source(name, headings, best[0].delimiter, lambda: islice(records(), depth, None))


def _require_a_line_end(file: IO[bytes], name: str, head: bytes) -> None:
    if b"\n" not in head and b"\r" not in head and len(file.read(MAX_BYTES)) > MAX_BYTES - _HEAD:
        raise _long_line(name)


def _long_line(name: str) -> InputError:
    return InputError(f"{name} has a line past the size limit of {MAX_BYTES // 10**6} MB")


def _candidates(lines: list[str], search: Search) -> Iterator[Header]:
    for delimiter in _DELIMITERS:
        for above, line in enumerate(islice(lines, HEADER_LINES)):
            if delimiter not in line and (search.least_width > 1 or delimiter != ","):
                continue
            # A heading may hold a line break, so the record may reach into the next lines.
            rows: list[list[str]] = []
            try:
                rows += islice(_reader(lines[above : above + 8], delimiter), 4)
            except csv.Error:
                rows = rows[:1]
            if rows and (found := as_header(rows, above, delimiter, search)):
                yield found


def as_header(rows: list[list[str]], above: int, delimiter: str, search: Search) -> Header | None:
    """The first of these rows."""
    cells, depth = headings_of(rows) if rows[0] else ([], 1)
    if (width := sum(map(bool, cells))) < search.least_width:
        return None
    recognised = sum(search.recognise(cell) for cell in set(cells) if not cell.isdecimal())
    below = (list(map(tidy, row[:60])) for row in rows[depth:4] if len(row) >= width)
    plausible = _holds_no_data(cells) and any(map(_is_datum, chain(*below)))
    return Header(recognised, plausible, width, -above, delimiter)


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _holds_no_data(cells: list[str]) -> bool:
    """But for dates or years that run across the columns."""
    data = list(islice(filter(_is_datum, cells), 4))
    years = all(len(cell) == 4 and cell.isdecimal() for cell in data) and len(data) > 2
    across = len(data) > 1 and all(map(is_date, data)) and is_date(next(filter(None, cells[::-1])))
    return not data or across or (years and int(data[2]) - int(data[0]) == 2)


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def headings_of(rows: list[list[str]]) -> tuple[list[str], int]:
    """Those of the first row, and how many rows they take. Cases over Male and Female makes two."""
    first, *others = map(tidy, rows[0])
    top, below = [first.lstrip("# "), *others], list(map(tidy, rows[1])) if rows[1:] else []
    pairs, filled = list(zip_longest(top, below, fillvalue="")), list(filter(None, below))
    spans = sum(map(bool, top)) > 1 and any(low and not high for high, low in pairs[1:])
    continues = below[:1] in ([""], top[:1]) or len(set(filled)) < len(filled)
    if not (spans and continues) or any(map(_is_datum, filled[:60])):
        return top, 1
    headings, over = [], ""
    for high, low in pairs:
        over = high or (over if low else "")
        headings.append(" ".join(dict.fromkeys(filter(None, (over, low)))))
    return headings, 2


def _blocks(file: IO[bytes], name: str, codec: Codec) -> Iterator[io.StringIO]:
    """Of whole lines."""
    file.seek(0)
    text = io.TextIOWrapper(file, *codec)
    try:
        while block := text.read(_BLOCK):
            if len(rest := text.readline(MAX_BYTES)) == MAX_BYTES:
                raise _long_line(name)
            yield io.StringIO((block + rest).rstrip("\0"), newline="\n")
    except UnicodeError:
        file.seek(0)
        raise undecodable(iter(partial(file.read, _BLOCK), b""), name, codec[0]) from None
    finally:
        if not file.closed:
            text.detach()


def _records(
    file: IO[bytes], name: str, header: Header, codec: Codec
) -> Iterator[tuple[int, list[str]]]:
    """Each record from the header on, with the number of its first line."""
    above = -header.earliness
    lines = islice(chain.from_iterable(_blocks(file, name, codec)), above, None)
    # A quote that is never closed swallows this last line, as it does the rows before it.
    reader = _reader(chain(lines, ["\n", "\n", _END]), header.delimiter)
    line = above + 1
    try:
        for cells in reader:
            if cells and _END in cells[-1]:
                if cells == [_END]:
                    return
                break
            yield line, cells
            line = above + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f'{name}, row {line}: a quotation mark (") is opened and never closed')
