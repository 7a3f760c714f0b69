"""Scenario files, and the plant and table files that they name."""

import copy
import re
from pathlib import Path
from typing import Any

import tomli_w

from jaxirl._base.errors import InputError
from jaxirl._files.plants import WORKSPACES, read_plant
from jaxirl._files.reading import read_document
from jaxirl._files.tables import read_table
from jaxirl._scenario.schema import FORMAT
from jaxirl._scenario.specification import Specification


def read_scenario(path: Path) -> tuple[dict[str, Any], list[str]]:
    data = {"A": None} if path.suffix.lower() in WORKSPACES else read_document(path)
    if "A" in data or "den" in data:
        raise InputError(f"{path}: this is a plant, not a scenario. Give it as --plant {path}, or Scenario(plant=...).")
    return embed_files(data, path.parent)


def embed_files(data: dict[str, Any], folder: Path) -> tuple[dict[str, Any], list[str]]:
    """Replace each `file` by what it holds, so that a stored scenario stands on its own."""
    data, notes = copy.deepcopy(data), []
    named = [
        name
        for name in ("plant", "model", "controller", "reference")
        if isinstance(data.get(name), dict) and "file" in data[name]
    ]
    for section in named:
        given = getattr(Specification({"plant": {}, section: data[section]}).settings, section)
        path = folder / Path(data[section].pop("file")).expanduser()
        if section == "reference":
            table = read_table(path, given)
            columns = [table.names[i] or i for i in table.value_columns]
            found = {"kind": "table", "name": path.name, "time": table.time.tolist(), "values": table.values.tolist()}
            data[section] |= found | {
                "columns": columns,
                "time_column": table.names[table.time_column] or table.time_column,
            }
            notes += table.notes
        else:
            found, said = read_plant(path, section, given.dt or _stated_dt(data))
            if replaced := [x for x in found if x != "name" and data[section].get(x, found[x]) != found[x]]:
                said.append(
                    f"The scenario's own {section}.{f', {section}.'.join(replaced)} replaces that in {path.name}."
                )
            if isinstance(found.get("parameters"), dict) and "parameters" in data[section]:
                data[section]["parameters"] = found["parameters"] | data[section]["parameters"]
            data[section], notes = found | data[section], notes + said
    return data, notes


def _stated_dt(data: dict[str, Any]) -> float | None:
    return Specification({"plant": {}, "simulation": data.get("simulation", {})}).settings.simulation.dt


def scenario_bytes(data: dict[str, Any]) -> bytes:
    text = tomli_w.dumps({"format": FORMAT} | data)
    # One line for each short row of text and each row of numbers, where the library writes one for each entry.
    item = r"""(?:[-+\d.e]+|"[^"\n]{0,40}")"""
    text = re.sub(
        rf"\[\n((?: +{item},\n)+) *\]",
        lambda match: f"[{' '.join(line.strip() for line in match[1].split(chr(10))).rstrip(', ')}]",
        text,
    )
    return text.encode()
