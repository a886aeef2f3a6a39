"""The look that all figures share."""

import io
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from epicore._base.errors import InputError
from epicore._base.files import optional, replacing
from epicore._base.grid import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TimeAxis: TypeAlias = str | Calendar  # the unit of time, unless the times have dates

# Okabe and Ito's colours, which stay apart under colour blindness, without their faint yellow.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_DASHES = ("-", "--", "-.", ":")
_USUAL = "end its name in .png, .pdf or .svg"


def line_style(index: int) -> dict[str, Any]:
    """Colours first, then the same colours in other dashes."""
    turn, colour = divmod(index, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def text(name: str) -> str:
    """A user's name as it was typed: no mathtext, and not hidden by a leading underscore."""
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def with_unit(name: str, unit: str) -> str:
    return text(f"{name} ({unit})" if unit else name)


def time_label(unit: str) -> str:
    return with_unit("time", unit and f"{unit}s")


def label_time(panel: "Axes", times: Any, unit: TimeAxis, origin: str = "") -> None:
    """With dates on the axis, if the times are dates or have a calendar."""
    if isinstance(unit, str) and times.dtype.kind != "M":
        panel.set_xlabel(time_label(unit) + (origin and f" from {origin}"))
        return
    dates = optional("matplotlib.dates", "plot")
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    formatter = dates.ConciseDateFormatter(locator)
    if isinstance(unit, str):
        panel.xaxis.set(major_locator=locator, major_formatter=formatter)
        panel.set_xlabel("date")
        return
    ticks = locator.tick_values(*dates.num2date(dates.date2num(unit.date_at(times[[0, -1]]))))
    places = (ticks - dates.date2num(unit.start)) / unit.days
    inside = (times[0] <= places) & (places <= times[-1])
    panel.set_xticks(places[inside], formatter.format_ticks(ticks[inside]))
    panel.set_xlabel(f"date, from {unit.date_at(times[0]).astype('datetime64[D]')}")


def panels(
    count: int, path: Any, columns: int = 3, size: tuple[float, float] = (3.6, 2.6)
) -> "tuple[Figure, Sequence[Axes]]":
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(path, size[0] * columns, size[1] * rows + 0.4)
    return figure, [add_panel(figure, rows, columns, index + 1) for index in range(count)]


def new_figure(path: Any, width: float, height: float) -> "Figure":
    """It joins pyplot only if the user has pyplot and wants no file."""
    options = {"figsize": (width, height), "layout": "constrained"}
    if path is None and "matplotlib.pyplot" in sys.modules:
        figure = sys.modules["matplotlib.pyplot"].figure(**options)
    else:
        figure = optional("matplotlib.figure", "plot").Figure(**options)
        figure._repr_png_ = _NotebookImage(figure)
    return cast("Figure", figure)


def add_panel(figure: "Figure", *place: Any) -> "Axes":
    panel: Axes = figure.add_subplot(*place)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25, linewidth=0.5)
    panel.set_axisbelow(True)
    return panel


class _NotebookImage:
    """Shows a figure in a notebook that has not loaded pyplot."""

    def __init__(self, figure: "Figure") -> None:
        self.figure = figure

    def __call__(self) -> bytes:
        image = io.BytesIO()
        self.figure.savefig(image, format="png")
        return image.getvalue()


def picture_format(path: Any) -> str:
    """The format that the ending of `path` names, if it can be drawn on this machine."""
    kind = Path(path).suffix[1:].lower()
    canvas = optional("matplotlib.backend_bases", "plot").FigureCanvasBase
    if kind not in canvas.get_supported_filetypes():
        raise InputError(f"cannot draw to {path}: {_USUAL}")
    tex = optional("matplotlib", "plot").rcParams["pgf.texsystem"]
    if kind == "pgf" and shutil.which(tex) is None:
        raise InputError(f"cannot draw to {path} without TeX: install {tex}, or {_USUAL}")
    return kind


def finish(figure: "Figure", path: Any) -> "Figure":
    """Save, if a path is given, in the format that its ending names."""
    if path is not None:
        with replacing(path) as draft:
            kind = picture_format(path)
            try:
                figure.savefig(draft, format=kind, dpi=200)
            except (OSError, MemoryError, Warning):
                raise
            except Exception as error:  # TeX and the writers of formats share no class of error
                cause = str(error).strip().partition("\n")[0] or type(error).__name__
                raise InputError(f"cannot draw to {path}: {cause}") from error
    return figure
