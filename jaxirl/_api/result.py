"""What all results share: a summary that prints, a JSON form, and figures that save."""

import abc
import contextlib
import functools
import html
import importlib.util
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxirl._base.errors import InputError
from jaxirl._base.text import printable
from jaxirl._files.writing import json_ready, write_keeping
from jaxirl._plots.page import Draw, Page, page_bytes

PathLike = str | os.PathLike[str]
FIGURE_FORMATS = ("png", "pdf", "svg")


class Printable(abc.ABC):
    @abc.abstractmethod
    def _summary(self) -> str: ...

    def __repr__(self) -> str:
        return printable(self._summary())

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


class Result(Printable):
    @abc.abstractmethod
    def _report(self) -> dict[str, Any]: ...

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {}

    def _files(self, folder: Path) -> dict[str, bytes]:
        """The result's data files, by name."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: plain data, with None in place of NaN and infinity."""
        return json_ready(self._report())

    def save(self, folder: PathLike, figures: str | None = "png") -> None:
        """Write the result and its figures. Any other file of the same name is moved to a folder `earlier-N`.

        Args:
            folder: where to; it is made if need be.
            figures: "png", "pdf" or "svg", or None for no figures.
        """
        if figures not in (*FIGURE_FORMATS, None):
            raise InputError(f"figures must be one of {', '.join(FIGURE_FORMATS)} or None, but is {figures!r}.")
        write_keeping(Path(folder), self._files(Path(folder)))
        if figures:
            write_keeping(Path(folder), self._pictures(figures))

    def _pictures(self, form: str) -> dict[str, bytes]:
        from jaxirl._plots.style import render

        return {f"{name}.{form}": render(draw, form) for name, draw in self._figures().items()}


class Reported(Result):
    """A result that has a page of its own, which `save` writes with the figures as `report.html`."""

    @abc.abstractmethod
    def _page(self, figures: dict[str, Draw]) -> Page:
        """`figures` are the result's own."""

    def _pictures(self, form: str) -> dict[str, bytes]:
        from jaxirl._plots.style import render

        figures, rendered = self._figures(), functools.cache(render)
        page = page_bytes(self._page(figures), lambda draw: rendered(draw, "png"))
        return {f"{name}.{form}": rendered(draw, form) for name, draw in figures.items()} | {"report.html": page}

    def report(self, path: PathLike = "report.html") -> Path:
        """Write the report, one HTML file that needs no network, and return its path.

        Args:
            path: the file. Any other file of that name is moved to a folder `earlier-N`.
        """
        from jaxirl._plots.style import render

        page = page_bytes(self._page(self._figures()), lambda draw: render(draw, "png"))
        write_keeping(Path(path).parent, {Path(path).name: page})
        return Path(path)


def require_count(**counts: Any) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < 1:
            raise InputError(f"{name} must be a whole number from 1, but is {count!r}.")


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[..., None]]:
    """Yields `update(done, remark)`. It draws on standard error, or as a widget in a notebook."""
    if not shown:
        yield lambda done, remark="": None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, force_jupyter=None if importlib.util.find_spec("ipywidgets") else False)
    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    remark = progress.TextColumn("{task.fields[remark]}", markup=False)
    bar = progress.Progress(
        title,
        *columns,
        remark,
        console=console,
        refresh_per_second=4,
        redirect_stdout=False,
        transient=console.is_jupyter,
    )
    with bar:
        task = bar.add_task(title, total=total, remark="")
        yield lambda done, remark="": bar.update(task, completed=done, remark=remark)
