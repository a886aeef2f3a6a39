"""Name the entries of an uncertain array, without a model."""

from typing import Any

import numpy as np

from epicore._base.errors import InputError
from epicore._model.values import label_of


def by_position(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + "".join(f"[{i}]" for i in entry) for entry in np.ndindex(shape)]


def by_label(name: str, labelled: Any, what: str) -> dict[str, Any]:
    """The items of a mapping or a Series, under names such as ``severe['5-9']``."""
    if hasattr(labelled, "dims") and labelled.ndim == 1:
        labelled = labelled.to_series()
    if (
        getattr(labelled, "ndim", 1) != 1
        or getattr(getattr(labelled, "index", 0), "nlevels", 1) > 1
    ):
        raise InputError(
            f"{what} has labels on several axes, which only a model can put in order: give arrays "
            f"in the groups' order, as model.params and model.x0 hold them"
        )
    result = {}
    for key, value in labelled.items():
        labels = map(label_of, key if isinstance(key, tuple) else (key,))
        quoted = (f'"{label}"' if "'" in label else f"'{label}'" for label in labels)
        if (entry := f"{name}[{', '.join(quoted)}]") in result:
            raise InputError(f"{what}: {entry} is given twice")
        result[entry] = value
    return result
