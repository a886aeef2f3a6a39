"""Keep the rows that `where` asks for, in memory that follows those rows."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import brief, suggestion
from epicore._base.errors import InputError
from epicore._casefile.layout import Source
from epicore._casefile.numbers import parse_number
from epicore._casefile.options import Without
from epicore._casefile.sheet import COMMENT, Sheet, folded, label_of, listing, tidy

MAX_KEPT_ROWS, MAX_KEPT_CELLS = 4 * 10**6, 2 * 10**7
_SAMPLE_CELLS, _LEAST_SAMPLE = 200_000, 50  # cells and rows of a large file that plan its reading
_REMEMBERED = 100_000  # verdicts on a column's different cells
_SPLIT = re.compile(r"(?:^|,)\d{1,3},\d{3}(?:[,.]|$)")

Records = Iterator[tuple[int, list[str]]]


class Plan(NamedTuple):
    """How to go through a large file."""

    columns: Sequence[int]  # to keep
    narrow: Callable[[Records], Records] = iter  # drops rows that are not needed
    tally: bool = False  # keep rows that are alike once, with their number


class _Condition(dict[Any, bool]):
    """Whether a cell of one column is wanted. Each different cell is judged once."""

    def __init__(self, heading: str, wanted: Any) -> None:
        self.heading, self.test = heading, wanted if callable(wanted) else None
        self.without = isinstance(wanted, Without)
        wanted = wanted.values if self.without else wanted
        self.wanted = {} if self.test else {_loosely(label_of(each)): each for each in wanted}
        self.met: set[Any] = set()

    def __missing__(self, cell: Any) -> bool:
        if len(self) > _REMEMBERED:
            self.clear()
        label = label_of(cell)
        if self.test:
            named = self.test(label)
        elif named := (key := _loosely(label)) in self.wanted:
            self.met.add(key)
        self[cell] = kept = bool(named) != self.without
        return kept

    def require_met(self, name: str, among: str) -> None:
        """A misspelt value in a list would leave its rows out in silence."""
        for key, value in self.wanted.items():
            if key not in self.met:
                labels = sorted(set(map(label_of, self)) - {self.heading})
                parts = [each for each in labels if str(key) and str(key) in folded(each)]
                hint = suggestion(label_of(value), labels)
                if parts or not hint.endswith("?"):
                    hint = f"choose from {listing(parts or labels)}"
                raise InputError(
                    f"where: {name} has no row{among} with {brief(value)} in column "
                    f"{brief(self.heading)}; {hint}"
                )


def _loosely(label: str) -> Any:
    return folded(label) if (number := parse_number(label, ".")) is None else number


def _conditions(sheet: Sheet, where: Mapping[str, Any]) -> list[tuple[int, _Condition]]:
    columns = [sheet.require(heading, "where") for heading in where]
    pairs = zip(columns, where.values(), strict=True)
    return [(at, _Condition(sheet.headings[at], wanted)) for at, wanted in pairs]


def _require_met(name: str, conditions: list[tuple[int, _Condition]], kept: int) -> None:
    for index, (_, condition) in enumerate(conditions):
        if condition:  # or no row reached it
            condition.require_met(name, ", among those kept so far," * bool(index))
    if not kept:
        lack = "that meet where" if conditions else "of data below its header"
        raise InputError(f"{name} has no rows {lack}")


def select_in_memory(sheet: Sheet, where: Mapping[str, Any]) -> Sheet:
    conditions, kept = _conditions(sheet, where), range(len(sheet.rows))
    for column, condition in conditions:
        cells = sheet.columns[column]
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        kept = [index for index in kept if condition[cells[index]]]  # type: ignore[assignment]
    _require_met(sheet.name, conditions, len(kept))
    return sheet.only(kept) if conditions else sheet


class Selection:
    """The rows of a file that meet `where`."""

    def __init__(self, source: Source, where: Mapping[str, Any]) -> None:
        self._source = source
        self._empty = Sheet(source.name, source.headings, [], [], source.delimiter)
        self._conditions = _conditions(self._empty, where)

    def sheet(self, plan_for: Callable[[Sheet], Plan]) -> tuple[Sheet, list[int] | None]:
        """With how often each row occurs, if the plan tallies them. `plan_for` gets a sample."""
        width = len(self._source.headings)
        most = max(_SAMPLE_CELLS // width, _LEAST_SAMPLE)
        sample = list(islice(self._matching(), most))
        sheet, times = self._gathered(iter(sample), range(width)), None
        if len(sample) == most:
            del sample
            plan = plan_for(sheet) if sheet.rows else Plan(range(width))
            records = plan.narrow(self._matching())
            tally: Counter[Any] = Counter()
            lines: dict[int, Any] = {}
            if plan.tally:
                records = _tallied(records, plan.columns, tally, lines)
            sheet = self._gathered(records, plan.columns)
            times = [tally[lines[line]] for line in sheet.rows] if plan.tally else None
        _require_met(sheet.name, self._conditions, len(sheet.rows))
        return sheet, times

    def labels(self, heading: str) -> list[str]:
        """All that a column holds in those rows."""
        column = self._source.headings.index(heading)
        cells = {cells[column] for _, cells in self._matching()}
        return sorted(set(map(tidy, cells)) - {heading})

    def _matching(self) -> Records:
        source, conditions = self._source, self._conditions
        width = len(source.headings)
        for line, cells in source.records():
            if len(cells) != width:
                if COMMENT.match(tidy(cells[0]) if cells else "#"):
                    continue
                # Before the conditions, which would look at the wrong cell.
                ends = tidy(cells[0])[:1] + tidy(cells[-1])[:1]
                if any(map(tidy, cells[width:])) and any(map(str.isdigit, ends)):
                    raise _too_many_cells(source, line)
                cells += [""] * (width - len(cells))
            for column, condition in conditions:
                if not condition[cells[column]]:
                    break
            else:
                if any(cells):
                    yield line, cells

    def _gathered(self, records: Records, columns: Sequence[int]) -> Sheet:
        source = self._source
        headings, width = source.headings, len(source.headings)
        clean = lru_cache(_REMEMBERED)(tidy)  # which also keeps one copy of each text
        kept: list[list[str]] = [[] for _ in columns]
        lines = array("q")
        spill, snug, most = 0, False, min(MAX_KEPT_ROWS, MAX_KEPT_CELLS // len(columns))
        for line, raw in records:
            cells = list(map(clean, raw))
            if not any(cells) or COMMENT.match(cells[0]) or cells == headings:
                continue
            if len(cells) == width and (headings[-1] or not cells[-1]):
                snug = True
            elif source.delimiter == "," and _SPLIT.search(",".join(cells)):
                spill = spill or line
            lines.append(line)
            for column, at in zip(kept, columns, strict=True):
                column.append(cells[at])
            if len(lines) > most:
                raise _too_much(source.name, f"{most:,} rows of {len(columns)} columns")
        # A bare 1,200 makes its row longer than the others, if only by an empty cell.
        if spill and snug:
            raise _too_many_cells(source, spill)
        return self._empty._replace(
            headings=[headings[at] for at in columns], columns=kept, rows=lines
        )


def _tallied(
    records: Records, columns: Iterable[int], tally: Counter[Any], lines: dict[int, Any]
) -> Records:
    for line, cells in records:
        if COMMENT.match(cells[0]):
            continue
        tally[key := tuple([cells[at] for at in columns])] += 1
        if tally[key] == 1:
            lines[line] = key
            yield line, cells


def _too_much(name: str, limit: str) -> InputError:
    return InputError(
        f"{name}: more would be kept than the limit of {limit}: keep less with where, since, "
        "until or columns"
    )


def _too_many_cells(source: Source, line: int) -> InputError:
    return InputError(
        f"{source.name}, row {line}: there are more cells than headings; put quotes around any "
        f"number or text that holds {source.delimiter!r}"
    )
