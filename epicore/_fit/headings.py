"""The headings that say for themselves what their columns measure."""

import re

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile.sheet import Sheet, folded
from epicore._fit.measures import Measure, named_measures, parse_measure
from epicore._model.model import Model, description_of

_SUM = re.compile(r"(?:(?i:new)[ _]+)?sum\s*\(([^\[]+)(?:\[.*\])?\)")


class Headings:
    def __init__(self, model: Model) -> None:
        self._model, self._known = model, named_measures(model)
        self._alike: dict[str, list[str]] = {}
        for name in self._known:
            self._alike.setdefault(folded(name), []).append(name)

    def knows(self, heading: str) -> bool:
        return bool(self._readings(heading))

    def _names(self, text: str) -> list[str]:
        return [text] if text in self._known else self._alike.get(folded(text), [])

    def _readings(self, heading: str) -> list[str]:
        """The measures that a heading could stand for."""
        description = description_of(self._model)
        if (names := self._names(heading)) or not description.is_grouped:
            return names
        if total := _SUM.fullmatch(heading):
            return [heading] if self._names(total[1]) else []
        start, bracket, rest = heading.partition("[")
        names = self._names(start) if rest.endswith("]") else []
        return [n + bracket + rest for n in names if description.axes_of(self._known[n][1])]

    def columns(self, sheet: Sheet) -> dict[str, tuple[int, Measure]]:
        """Whole names in the model's order, and then entries and sums under their own headings."""
        found: dict[str, tuple[int, Measure]] = {}
        for column, heading in enumerate(sheet.headings):
            alike = self._readings(heading)
            if len(alike) > 1:
                raise InputError(
                    f"{sheet.name}: column {brief(heading)} could be {' or '.join(alike)}: say "
                    f'which, as in observe={{"{heading}": "{alike[0]}"}}'
                )
            for text in alike:
                name = text if text in self._known else heading
                if name in found:
                    raise InputError(
                        f"{sheet.name}: two columns are headed {brief(name)}: rename one"
                    )
                where = f"{sheet.name}, the heading {brief(heading)}"
                measure = parse_measure(text, self._model, where)
                if measure.by_interval:
                    measure = measure._replace(text=re.sub("^new_", "new ", measure.text))
                found[name] = column, measure
        return {name: found[name] for name in self._known if name in found} | found
