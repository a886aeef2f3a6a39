"""Hand over a command's result: its text or JSON, and its files, all or none."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.errors import EpicoreError, InputError
from epicore._base.files import is_stream, replacing
from epicore._cli.terminal import say

Writer: TypeAlias = Callable[[Path], object]


class Output(NamedTuple):
    """What --json, --out, --plot and --by ask for."""

    json: bool = False
    out: Path | None = None
    plot: Path | None = None
    by: str | None = None

    def deliver(
        self,
        data: Any,
        blocks: Iterable[str],
        *,
        out: Writer | None = None,
        plot: Callable[..., object] | None = None,
        failure: str | None = None,
        more: Mapping[Path, Writer] | None = None,
    ) -> None:
        """Print `data` as JSON or else the `blocks` of text, and write the files asked for.

        With a `failure` the result is printed, no file is touched and the exit status is 1.
        """
        if plot and self.by is not None:
            plot = partial(plot, by=self.by)
        asked = ((self.out, out), (self.plot, plot))
        files = {path: write for path, write in asked if path and write} | dict(more or {})
        text = as_json(data) if self.json else "\n\n".join(filter(None, blocks))
        with writing_together({} if failure else files):
            say(text)
        if failure:
            kept = "".join(f"; {path} was not written" for path in files)
            raise EpicoreError(failure + kept)


@contextmanager
def writing_together(files: Mapping[Path, Writer]) -> Iterator[None]:
    """Write drafts, which replace the files only if all of them and the body succeed.

    A stream gets its draft once all are whole, ahead of what the body prints.
    """
    with ExitStack() as drafts:
        with ExitStack() as streams:
            for path, write in files.items():
                draft = (streams if is_stream(path) else drafts).enter_context(replacing(path))
                try:
                    write(draft)
                except InputError as error:
                    raise InputError(str(error).replace(str(draft), str(path))) from error
                except OSError as error:
                    # Or the draft of another file might take the blame.
                    raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        try:
            yield
        except OSError as error:
            # `replacing` would take it for a fault of its own file.
            raise EpicoreError(f"cannot print the result: {error.strerror}") from error


def as_json(data: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str) if value.dtype.kind == "M" else value
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
