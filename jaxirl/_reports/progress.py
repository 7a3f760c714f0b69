"""The progress bar."""

import contextlib
import importlib
import importlib.util
from collections.abc import Callable, Iterator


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
