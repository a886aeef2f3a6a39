"""A workbook's sheet as records of text, so that it is read as a CSV file is."""

import re
from collections.abc import Iterator
from datetime import date
from itertools import islice
from typing import IO, Any

from epicore._base.checks import brief, unknown
from epicore._base.errors import InputError
from epicore._base.files import optional
from epicore._casefile.layout import HEADER_LINES, Header, Search, Source, as_header, headings_of
from epicore._casefile.sheet import folded

MAX_UNPACKED = 300 * 10**6  # bytes; a workbook is read whole
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def workbook_source(file: IO[bytes], name: str, search: Search) -> Source:
    calamine = optional("python_calamine", "workbooks")
    file.seek(0)
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        titles = _titles(book.sheets_metadata, calamine, name, search.sheet)
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
    except calamine.CalamineError as error:
        raise InputError(f"{name} is a workbook that cannot be read: {error}") from None
    headers = {title: found for title in titles if (found := _header(sheets[title], search))}
    if not headers:
        raise InputError(f"{name} holds no table: it needs a header, and rows below it")
    # A sheet of notes has neither known headings nor numbers below them.
    tables = [title for title, header in headers.items() if header.recognised and header.plausible]
    tables = tables or [title for title in headers if headers[title].plausible] or list(headers)
    if len(tables) > 1:
        raise InputError(f'{name} has several sheets, {brief(tables)}: give sheet="{tables[0]}"')
    sheet, above = sheets[tables[0]], -headers[tables[0]].earliness
    headings, depth = headings_of([cells for _, cells in islice(_records(sheet), above, above + 2)])
    name += f" (sheet {brief(tables[0])})" * (len(book.sheet_names) > 1)
    return Source(name, headings, "\t", lambda: islice(_records(sheet), above + depth, None))


def _titles(sheets: list[Any], calamine: Any, name: str, chosen: str | None) -> list[str]:
    sheets = [each for each in sheets if each.typ == calamine.SheetTypeEnum.WorkSheet]
    if chosen is None:
        return [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    titles = [each.name for each in sheets]
    if not (found := [title for title in titles if folded(title) == folded(chosen)]):
        raise unknown(chosen, "sheet", titles, name)
    return [chosen] if chosen in found else found


def _header(sheet: Any, search: Search) -> Header | None:
    rows = [cells for _, cells in islice(_records(sheet), HEADER_LINES)]
    found = (as_header(rows[above : above + 8], above, "\t", search) for above in range(len(rows)))
    return max(filter(None, found), default=None)


def _records(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    if sheet.start is None:
        return
    # A label in cells that are merged downwards belongs to all their rows. A count does not.
    merged = {
        (row, left): top
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()
        for row in range(top, min(bottom, sheet.end[0]) + 1)
    }
    labels: dict[tuple[int, int], str] = {}
    first = sheet.start[1]
    for row, cells in enumerate(sheet.iter_rows()):
        texts = list(map(_text, cells))
        for at, cell in enumerate(cells) if merged else ():
            if (top := merged.get((row, first + at))) == row and (
                not isinstance(cell, float | int) or _is_year(cell, at)
            ):
                labels[row, at] = texts[at]
            elif top is not None and top < row:
                texts[at] = labels.get((top, at), "")
        yield row + 1, texts


def _is_year(number: float, column: int) -> bool:
    return column < 3 and number in range(1900, 2100)


def _text(cell: Any) -> str:
    if type(cell) is float:
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return text + "0" * bool(_LIKE_THOUSANDS.fullmatch(text))
    return cell.isoformat() if isinstance(cell, date) else str(cell)
