"""Multiply a measure's formula out, into weighted sums of states and flows."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain, count
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.errors import InputError
from epicore._formulas.arrays import Algebra, Term, primed
from epicore._formulas.parser import Formula, Step
from epicore._formulas.subscripts import Axes, Pick
from epicore._model.description import Description, Selection

_RULE = "data can measure a sum of states and flows, each times a finite number, and nothing else"
_WEIGHTS = (
    "data can measure a sum of states and flows, each times a finite weight. A weight may add and "
    "multiply numbers and parameters, and divide by one: give any other as a parameter of its own"
)
_MOST_PRODUCTS, _MOST_ENTRIES = 100_000, 10**7


class Factor(NamedTuple):
    kind: str  # as a measure's term has; or "times" or "over" for a parameter
    columns: NDArray[np.intp]
    axes: Axes

    @property
    def observed(self) -> bool:
        return self.kind not in ("times", "over")


class Product(NamedTuple):
    """A number times its factors, added over its axes. Those that a sum has taken hold a #."""

    number: float
    factors: tuple[Factor, ...] = ()
    axes: Mapping[str, int] = {}

    @property
    def observed(self) -> bool:
        return any(factor.observed for factor in self.factors)

    def flat(self, factor: Factor) -> NDArray[np.intp]:
        """The factor's column in each entry of the product."""
        own = [factor.axes.index(axis) for axis in self.axes if axis in factor.axes]
        shape = [size if axis in factor.axes else 1 for axis, size in self.axes.items()]
        columns = np.transpose(factor.columns, own).reshape(shape)
        return np.broadcast_to(columns, tuple(self.axes.values())).ravel()

    def renamed(self, names: Mapping[str, str]) -> "Product":
        factors = (f._replace(axes=tuple(names.get(a, a) for a in f.axes)) for f in self.factors)
        axes = {names.get(axis, axis): size for axis, size in self.axes.items()}
        return Product(self.number, tuple(factors), axes)


Products: TypeAlias = list[Product]


class Linear(Algebra):
    """`find` gives a name's kind and columns. The sums at the positions in `new` go by interval."""

    def __init__(
        self, model: Description, find: Callable[[str], tuple[str, Selection]], new: Collection[int]
    ) -> None:
        super().__init__(model.groups, model.plain_entries)
        self.find, self.new, self.sums = find, new, count()
        self.rule = _WEIGHTS if model.is_grouped else _RULE

    def products(self, formula: Formula) -> Products:
        """Each has one state or flow."""
        products: Products = self.term(formula).value
        if not all(each.observed for each in products):
            raise formula.error(self.rule, 0)
        if sum(math.prod(each.axes.values()) for each in products) > _MOST_ENTRIES:
            raise formula.error(f"this adds more than the limit of {_MOST_ENTRIES:,} entries", 0)
        return products

    def leaf(self, formula: Formula, step: Step) -> Term:
        if step.kind == "number":
            return Term([Product(float(step.argument))])
        kind, (columns, axes, _) = self.find(step.argument)
        axes = primed(axes)
        sizes = dict(zip(axes, columns.shape, strict=True))
        return Term([Product(1.0, (Factor(kind, columns, axes),), sizes)], axes)

    def apply(self, step: Step, values: Sequence[Products]) -> Products:
        if step.kind == "multiply":
            return self._times(*values)
        if step.kind == "divide":
            return self._times(values[0], self._inverse(values[1]))
        if step.kind == "sum":
            observed = [each[0].observed for each in values]
            if all(observed) and min(step.argument) > 0:
                return list(chain(*values))
            if not any(observed) and len(values) > 1:
                return self._weight(step.argument, values)
        raise InputError(self.rule)

    def _weight(self, signs: Sequence[int], values: Sequence[Products]) -> Products:
        axes = {a: n for each in chain(*values) for a, n in each.axes.items() if "#" not in a}
        return [
            Product(sign * each.number, each.factors, {**each.axes, **axes})
            for sign, products in zip(signs, values, strict=True)
            for each in products
        ]

    def _times(self, left: Products, right: Products) -> Products:
        if left[0].observed and right[0].observed:
            raise InputError(self.rule)
        if len(left) * len(right) > _MOST_PRODUCTS:
            raise InputError(f"this multiplies out to more than {_MOST_PRODUCTS:,} terms")
        products = [
            Product(a.number * b.number, a.factors + b.factors, {**a.axes, **b.axes})
            for a in left
            for b in right
        ]
        if not all(math.isfinite(each.number) for each in products):
            raise InputError(self.rule)
        return products

    def _inverse(self, products: Products) -> Products:
        first, *others = products
        if others or first.observed or not first.number or any("#" in a for a in first.axes):
            raise InputError(self.rule)
        factors = (f._replace(kind="times" if f.kind == "over" else "over") for f in first.factors)
        return [Product(1 / first.number, tuple(factors), first.axes)]

    def pick(self, value: Products, picks: Mapping[str, Pick]) -> Products:
        if any(pick.kept for pick in picks.values()):
            raise InputError("a measure cannot shift an axis: name the groups, or weigh them")
        ((kind, columns, axes),) = value[0].factors
        columns = np.asarray(columns[*(picks[a].start if a in picks else np.s_[:] for a in axes)])
        left = {axis: size for axis, size in value[0].axes.items() if axis not in picks}
        return [Product(1.0, (Factor(kind, columns, tuple(left)),), left)]

    def rename(self, value: Products, names: Mapping[str, str]) -> Products:
        return [each.renamed(names) for each in value]

    def contract(self, step: Step, values: Sequence[Products], axes: Axes) -> Products:
        products = values[0] if len(values) == 1 else self._times(*values)
        if lacking := [axis for each in products for axis in axes if axis not in each.axes]:
            raise InputError(
                f"a term without the axis {lacking[0]} would count once for each group: give each "
                "term a sum of its own"
            )
        if step.position in self.new:
            products = list(map(_by_interval, products))
        number = next(self.sums)
        return self.rename(products, {axis: f"{axis}#{number}" for axis in axes})


def _by_interval(product: Product) -> Product:
    if not any(factor.kind in ("total", "new") for factor in product.factors):
        raise InputError("new takes flows only")
    factors = (each._replace(kind="new") if each.observed else each for each in product.factors)
    return product._replace(factors=tuple(factors))
