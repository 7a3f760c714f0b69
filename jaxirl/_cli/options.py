"""The options that commands share, and the values that they spell."""

import dataclasses
import json
import math
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jaxirl._base import limits
from jaxirl._base.errors import InputError

if TYPE_CHECKING:
    from jaxirl._api.scenario import Scenario

Flag = Annotated[bool, Parameter(negative=())]
Repeated = Annotated[list[str] | None, Parameter(negative=(), json_list=False)]


@Parameter(name="*", group="Reference table")
@dataclasses.dataclass
class TableOptions:
    time: str | None = None
    "The time column, by name or by number from 0."
    column: Repeated = None
    "A column of values. Repeat it for several."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the file leaves it open."
    time_unit: str | None = None
    "The unit of the time column, such as ms, days or '10 ms', in place of what the file suggests."
    date_order: Literal["day-first", "month-first"] | None = None
    "The order of day and month, where the dates leave it open."
    sheet: str | None = None
    "A workbook's sheet, by name or by number from 0."


@Parameter(name="*", group="Scenario")
@dataclasses.dataclass
class ScenarioOptions:
    plant: str | None = None
    "A .json, .toml, .mat or .npz file, or a built-in plant such as pendulum. The default is the paper's example."
    model: str | None = None
    "The desired model's file. The default is the plant's."
    reference: str | None = None
    "The reference, which is step, ramp, sine, square, paper or a table's file."
    law: str | None = None
    "A learning law, such as projection (the default) or least-squares; or a baseline, such as frozen or pid."
    controller: str | None = None
    "Your own controller's file, in place of a law. For a PID use --set controller.kp=VALUE, and ki and kd."
    noise: float | None = None
    "The standard deviation of the sensor noise."
    seed: int | None = None
    "The seed of all random draws. The default is 0."
    set: Repeated = None
    "Set any key of the scenario, as KEY=VALUE. Repeat it for several."

    def scenario(self, file: Path | None, table: TableOptions, **more: Any) -> "Scenario":
        from jaxirl._api.scenario import Scenario, as_scenario

        chosen = {
            "reference.time_column": table.time,
            "reference.columns": table.column,
        } | {f"reference.{name}": getattr(table, name) for name in ("decimal", "time_unit", "date_order", "sheet")}
        if not self.reference and any(chosen.values()):
            raise InputError("--time, --column and their like choose from a table. Give one with --reference FILE.")
        given = {"plant": self.plant, "model": self.model, "reference": self.reference, "law": self.law}
        given |= {"controller": self.controller, "noise": self.noise, "seed": self.seed} | chosen | more  # type: ignore[arg-type]
        changes = {key: parse_value(text) for key, text in (assignment("--set", item) for item in self.set or ())}
        # How to read a file must be known before it is read.
        early = {key: changes.pop(key) for key in list(changes) if key in chosen or key.split(".")[-1] == "dt"}
        return Scenario.set(as_scenario(file, **given | early), changes)


@Parameter(name="*", group="Output")
@dataclasses.dataclass
class OutputOptions:
    out: Path | None = None
    "The folder for results. The default is one under results/, named for the settings."
    no_plots: Flag = False
    "Write no figures and no report."
    figures: Literal["png", "pdf", "svg"] = "png"
    "The figures' format."
    json: Flag = False
    "Print one JSON object in place of the summary."


def assignment(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(f"{option} {text}: write it as KEY=VALUE, as in {option} sigma=0.5.")
    return key.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A number, TOML or JSON; else the text itself."""
    limits.require_shallow(text[:20], text)
    readers = (int, float, lambda value: tomllib.loads(f"value = {value}")["value"], json.loads)
    for read in readers:
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text


def parse_sweeps(items: list[str] | None) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    for key, text in (assignment("--sweep", item) for item in items or ()):
        if key in sweeps:
            raise InputError(f"--sweep {key} is given twice. Keep one.")
        if ":" in text:
            sweeps[key] = _range(key, text)
        elif "[" in text:
            sweeps[key] = parse_value(f"[{text}]")
        else:
            sweeps[key] = [parse_value(part.strip()) for part in text.split(",")]
    return sweeps


def _range(key: str, text: str) -> list[float]:
    match = re.fullmatch(r"([^:]+):([^:]+):(\d+)(:log)?", text)
    ends = [parse_value(end) for end in match.groups()[:2]] if match else []
    numeric = all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
    if not match or not numeric or int(match[3]) < 1 or (match[4] and min(ends) <= 0):
        raise InputError(f"--sweep {key}={text}: write a,b,c or FROM:TO:COUNT, with :log after it for positive ends.")
    count = int(match[3])
    limits.require_at_most(f"--sweep {key}: the number of values", count, limits.CELLS, "Use fewer.")
    start = float(match[1])
    stop = float(match[2])
    shares = [i / max(count - 1, 1) for i in range(count)]
    return [float(f"{start * (stop / start) ** s if match[4] else start + (stop - start) * s:.12g}") for s in shares]
