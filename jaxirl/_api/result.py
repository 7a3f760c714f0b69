"""What all results share: a summary that prints, a JSON form, figures that save, and a report."""

import abc
import functools
import html
from pathlib import Path
from typing import ClassVar, Literal, TypeAlias

from jaxirl._base.errors import InputError
from jaxirl._base.text import printable
from jaxirl._base.types import PathLike, Plain
from jaxirl._files.writing import json_ready, write_keeping
from jaxirl._reports.figures.style import render
from jaxirl._reports.page import page_bytes
from jaxirl._reports.view import View

FIGURE_FORMATS = ("png", "pdf", "svg")
FigureFormat: TypeAlias = Literal["png", "pdf", "svg"]


class Printable(abc.ABC):
    @abc.abstractmethod
    def _summary(self) -> str: ...

    def __repr__(self) -> str:
        return printable(self._summary())

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


class Result(Printable):
    _view: View
    # Whether `save` writes the report beside the figures.
    _saves_report: ClassVar[bool] = True

    def _summary(self) -> str:
        return self._view.summary()

    def _files(self, folder: Path) -> dict[str, bytes]:
        """The result's data files, by name."""
        return {}

    def to_dict(self) -> Plain:
        """What `--json` prints: plain data, with None in place of NaN and infinity."""
        return json_ready(self._view.facts())

    def save(self, folder: PathLike, figures: FigureFormat | None = "png") -> None:
        """Write the result and its figures.

        Args:
            folder: where to. It is made if need be, and other files of the same names move to `earlier-N` in it.
            figures: "png", "pdf" or "svg", or None for no figures.
        """
        if figures not in (*FIGURE_FORMATS, None):
            raise InputError(f"figures must be one of {', '.join(FIGURE_FORMATS)} or None, but is {figures!r}.")
        write_keeping(Path(folder), self._files(Path(folder)))
        if figures:
            own = self._view.figures()
            rendered = functools.cache(render)
            pictures = {f"{name}.{figures}": rendered(draw, figures) for name, draw in own.items()}
            if self._saves_report:
                pictures["report.html"] = page_bytes(self._view.page(own), lambda draw: rendered(draw, "png"))
            write_keeping(Path(folder), pictures)

    def report(self, path: PathLike = "report.html") -> Path:
        """Write the report, one HTML file that needs no network, and return its path.

        Args:
            path: the file. Any other file of that name is moved to a folder `earlier-N`.
        """
        page = page_bytes(self._view.page(self._view.figures()), lambda draw: render(draw, "png"))
        write_keeping(Path(path).parent, {Path(path).name: page})
        return Path(path)
