"""Where a command's results go. A folder remembers which settings filled it, so that others cannot."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxirl._base.errors import InputError
from jaxirl._base.text import printable
from jaxirl._base.wording import OUTPUT_FOLDER
from jaxirl._cli.options import OutputOptions

if TYPE_CHECKING:
    from jaxirl._api.result import Result

NOT_PASSED = 3
INTERRUPTED = 130
_LEDGER = ".jaxirl.json"
_LEDGER_FORMAT = 1
_WRITTEN = {
    "run": "run.nc",
    "stress": "worst.toml",
    "tune": "tuned.toml",
    "margins": "failing-*.toml",
    "compare": "study.nc",
    "fit": "scenario.toml",
    "verify": "verify.json",
}


def show(result: "Result", as_json: bool) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result)


class Output:
    """`identity` is all that decides the command's result, and `source` is the scenario file that it was given."""

    def __init__(self, options: OutputOptions, command: str, source: Path | None, *identity: object) -> None:
        from jaxirl._study.identity import fingerprint

        self.options = options
        self.command = command
        self.identity = fingerprint(identity)
        self.folder = options.out or Path("results") / f"{command}-{self.identity[:8]}"
        OUTPUT_FOLDER.set(str(self.folder))
        if any(path.exists() and not path.is_dir() for path in (self.folder, *self.folder.parents)):
            raise InputError(f"--out {self.folder}: a file is in the way. Give a folder.")
        held = list(self.folder.glob(_WRITTEN[command])) if command in _WRITTEN else []
        if source and any(path.samefile(source) for path in held):
            raise InputError(f"{source} would be replaced by the result. Nothing was changed. Choose another --out.")
        if held and self._ledger().get(command, self.identity) != self.identity:
            raise InputError(
                f"{self.folder} holds a {command} with different settings. Nothing was changed. Choose another --out."
            )

    def _ledger(self) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.folder / _LEDGER).read_bytes()))
        return {}

    def deliver(self, result: "Result", *companions: "Result", csv: bool = False) -> None:
        """Print first, so that a failed write loses nothing, and save even if the reader has gone, as `head` does."""
        if self.options.json:
            more = {type(other).__name__.lower(): other.to_dict() for other in companions}
            text = json.dumps(result.to_dict() | more | {"out": str(self.folder)}, allow_nan=False)
        else:
            text = "\n\n".join(map(str, (result, *companions)))
        try:
            print(text, flush=True)
        finally:
            self._save(result, *companions, csv=csv)

    def _save(self, result: Any, *companions: Any, csv: bool) -> None:
        from jaxirl._files.writing import csv_bytes, write_bytes, write_keeping

        for each in (result, *companions):
            each.save(self.folder, None if self.options.no_plots else self.options.figures)
        if csv:
            write_keeping(self.folder, {f"{self.command}.csv": csv_bytes(result.to_pandas())})
        if self.command in _WRITTEN:
            ledger = self._ledger() | {"format_version": _LEDGER_FORMAT, self.command: self.identity}
            write_bytes(self.folder / _LEDGER, json.dumps(ledger).encode())
        report = "" if self.options.no_plots else f". Open {self.folder / 'report.html'}"
        print(printable(f"Saved in {self.folder}{report}"), file=sys.stderr)
