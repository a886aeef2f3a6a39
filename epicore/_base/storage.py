"""Pickles hold versioned plain data under public names, so code can move without breaking them.

A public class stores ``{"version": n, "fields": {...}}``. A private class within the fields is a
record: a dict that holds the record's tag under the key None. Tags and the names of fields are the
format. A new field needs a default; any other change needs a new version, and a step in
`fields_of`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, SupportsIndex, TypeVar

from epicore._base.compat import fields_of_first_release
from epicore._base.errors import InputError

VERSION = 1

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
_ATOMS = {float, int, bool, str, type(None)}


class Stored:
    """The base of every public class that pickles. Its fields are by default its attributes."""

    def _stored_fields(self) -> dict[str, Any]:
        return vars(self)

    def _restore_fields(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(self._stored_fields())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore_fields(fields_of(state))


def record(tag: str) -> Callable[[_Class], _Class]:
    """Let a private class be stored: a named tuple by its fields, another by its state."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        cls.__reduce_ex__ = _reduce  # type: ignore[assignment,method-assign]
        return cls

    return register


def _reduce(self: object, protocol: SupportsIndex) -> Any:
    if type(self) not in _TAGS:  # a public subclass
        return object.__reduce_ex__(self, protocol)
    return _open_record, (versioned({"record": self}),)


def _open_record(state: dict[str, Any]) -> Any:
    """For a record that was pickled alone, such as ``model.params``. Pickles name this function."""
    return fields_of(state)["record"]


_open_record.__module__ = "epicore"
open_record = _open_record


def versioned(fields: dict[str, Any]) -> dict[str, Any]:
    return {"version": VERSION, "fields": _convert(fields, _to_plain, {})}


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    if state.keys() != {"version", "fields"}:
        return fields_of_first_release(state)
    if state["version"] > VERSION:
        raise InputError(
            f"this pickle has format version {state['version']}, newer than this epicore, which "
            f"reads up to version {VERSION}: upgrade epicore-control"
        )
    fields: dict[str, Any] = _convert(state["fields"], _from_plain, {})
    return fields


def _convert(value: Any, convert: Callable[..., Any], done: dict[int, tuple[Any, Any]]) -> Any:
    """Copy nested containers with each record converted. What was shared stays shared."""
    kind = type(value)
    if kind not in (dict, list, tuple) and kind not in _TAGS:
        return value
    if id(value) not in done:
        if kind in (list, tuple):
            flat = _ATOMS.issuperset(map(type, value))
            result = kind(value if flat else (_convert(item, convert, done) for item in value))
        else:
            result = convert(value, lambda d: {k: _convert(v, convert, done) for k, v in d.items()})
        done[id(value)] = value, result  # the value too, so that its id is not used again
    return done[id(value)][1]


def _to_plain(value: Any, entries: Callable[[Any], dict[Any, Any]]) -> dict[Any, Any]:
    if type(value) is dict:
        return entries(value)
    fields = value._asdict() if hasattr(value, "_asdict") else value.__getstate__()
    return {None: _TAGS[type(value)], **entries(fields)}


def _from_plain(value: Any, entries: Callable[[Any], dict[Any, Any]]) -> Any:
    fields = entries(value)
    if None not in fields:
        return fields
    cls = _class_of(fields.pop(None))
    if issubclass(cls, tuple):
        return cls(**fields)
    result = cls.__new__(cls)
    getattr(result, "__setstate__", vars(result).update)(fields)
    return result


def _class_of(tag: str) -> Any:
    if tag not in _CLASSES:
        # The toolboxes register their records as they load, which is on first use.
        package = import_module("epicore")
        for name in package.__all__:
            getattr(package, name)
    return _CLASSES[tag]
