"""A figure that fits a paper's column and reads without colour, and how it is saved."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bench.report.tables.plain import printable
from bench.support import progress
from bench.support.files import atomic

WIDTH, HEIGHT = 3.3, 2.3  # inches: one column of a two-column page
LINE = 0.135  # inches for a line of text
_DPI = 220
_LINE_CHARACTERS = 52
_MOST_LEGEND_COLUMNS = 4
_MOST_NAMED, _LEADERS = 10, 6
_BASELINE = "ERM"
_MARKERS = "osD^vPX<>*hp"
_DASHES = ("-", "--", "-.", ":")
# Dark, for print.
_COLOURS = ("#0b5ea8", "#c44e00", "#007a59", "#222222", "#9c3f86", "#8a6a00", "#2788b5")
_STYLE: dict[Any, Any] = {
    **sns.axes_style("ticks"),
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 7,
    "axes.titlesize": 7,
    "axes.labelsize": 7.5,
    "figure.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "pdf.fonttype": 42,  # conferences refuse Type 3 fonts
}


@dataclass(frozen=True)
class Drawing:
    name: str  # of its files
    title: str
    caption: str
    draw: Callable[[Figure], None]
    n_columns: int = 1  # of a paper's page

    def png(self) -> bytes:
        with self._figure() as figure:
            figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI)
        return buffer.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": round(self.n_columns * WIDTH * _DPI / 2)}

    def save(self, folder: Path) -> list[Path]:
        paths = {form: folder / f"{self.name}.{form}" for form in ("pdf", "png")}
        with self._figure() as figure:
            for form, path in paths.items():
                undated = {"CreationDate": None} if form == "pdf" else None
                with atomic(path) as temporary:
                    figure.savefig(temporary, format=form, dpi=_DPI, metadata=undated)
        return list(paths.values())

    @contextmanager
    def _figure(self) -> Iterator[Figure]:
        with _styled(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            figure = Figure((WIDTH, HEIGHT), layout="constrained")
            self.draw(figure)
            title = wrapped(self.title, _LINE_CHARACTERS - 4)
            figure.suptitle(title)
            grow(figure, title.count("\n") + 1)
            yield figure
        if any("Glyph" in str(warning.message) for warning in caught):
            progress.warn("The figures' font lacks some characters, which show as boxes.")


@contextmanager
def _styled() -> Iterator[None]:
    """A box plot reads every setting, which would choose the caller's backend for good."""
    settings = matplotlib.rcParams  # its _get and _set are documented as stable
    backend = settings._get("backend")
    settings._set("backend", "agg")
    try:
        with matplotlib.rc_context(_STYLE):
            yield
    finally:
        settings._set("backend", backend)


def style(index: int) -> dict[str, Any]:
    """Marker, fill and dashes tell series apart. Colour only helps."""
    colour = _COLOURS[index % len(_COLOURS)]
    hollow = (index + index // len(_MARKERS)) % 2
    return {
        "color": colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if hollow else colour,
        "markeredgewidth": 0.8,
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def point_style(index: int) -> dict[str, Any]:
    return style(index) | {"linestyle": "none", "markersize": 4.5}


def leaders(scores: Mapping[str, float]) -> set[str]:
    """Whom a figure names: all, or of many only the highest and the baseline."""
    if len(scores) <= _MOST_NAMED:
        return set(scores)
    baseline = [label for label in scores if label.partition(" [")[0] == _BASELINE]
    return {*sorted(scores, key=lambda label: -scores[label])[:_LEADERS], *baseline}


def unnamed_note(n_series: int) -> str:
    return f" Only the {_LEADERS} best and the baseline are named." * (n_series > _MOST_NAMED)


def add_legend(
    figure: Figure, handles: Sequence[Artist], labels: Sequence[str], title: str | None = None
) -> None:
    """Below the axes, where it hides nothing. The figure grows to hold it."""
    # The space keeps a name that starts with _, which matplotlib would drop.
    labels = [f" {wrapped(label, _LINE_CHARACTERS - 8)}" for label in labels]
    spacing: dict[str, Any] = {"handlelength": 2.4, "handletextpad": 0.1, "columnspacing": 0.8}
    for n_columns in range(min(len(labels), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=n_columns, title=title, **spacing
        )
        box = legend.get_window_extent()
        if box.width < 0.97 * figure.bbox.width or n_columns == 1:
            break
        legend.remove()
    grow(figure, box.height / figure.dpi / LINE)


def grow(figure: Figure, lines: float) -> None:
    figure.set_figheight(figure.get_figheight() + LINE * lines)


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return textwrap.fill(printable(text), width, max_lines=lines, placeholder="…")
