"""Scenario files, and the plant and table files that they name."""

import copy
from pathlib import Path
from typing import cast

from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._files.plants import WORKSPACES, read_plant
from jaxirl._files.reading import read_document
from jaxirl._files.tables import read_table
from jaxirl._plants import examples


def read_scenario(path: Path) -> tuple[Plain, list[str]]:
    data = {"A": None} if path.suffix.lower() in WORKSPACES else read_document(path)
    if "A" in data or "den" in data:
        raise InputError(f"{path}: this is a plant, not a scenario. Give it as --plant {path}, or Scenario(plant=...).")
    _anchor_files(data.get("cases"), path.parent)
    return embed_files(data, path.parent)


def embed_files(data: Plain, folder: Path) -> tuple[Plain, list[str]]:
    """Replace each `file` by what it holds, so that a stored scenario stands on its own."""
    data = copy.deepcopy(data)
    notes = _embed_published(data)
    named = [
        name
        for name in ("plant", "model", "controller", "reference")
        if isinstance(data.get(name), dict) and "file" in data[name]
    ]
    shapes = [("reference", data["reference"])] if "reference" in named else []
    if isinstance(data.get("disturbances"), list):
        shapes += [("disturbances", each) for each in data["disturbances"] if isinstance(each, dict) and "file" in each]
    for section, shape in shapes:
        notes += _embed_table(section, shape, folder)
    for section in [name for name in named if name != "reference"]:
        given = getattr(SCHEMA.validated({"plant": {}, section: data[section]}), section)
        path = folder / Path(data[section].pop("file")).expanduser()
        stated = SCHEMA.validated({"plant": {}, "simulation": data.get("simulation", {})}).simulation.dt
        plant, said = read_plant(path, section, given.dt or stated)
        if replaced := [x for x in plant if x != "name" and data[section].get(x, plant[x]) != plant[x]]:
            said.append(f"The scenario's own {section}.{f', {section}.'.join(replaced)} replaces that in {path.name}.")
        if isinstance(plant.get("parameters"), dict) and "parameters" in data[section]:
            data[section]["parameters"] = plant["parameters"] | data[section]["parameters"]
        data[section] = plant | data[section]
        notes += said
    return data, notes


def _embed_table(section: str, shape: Plain, folder: Path) -> list[str]:
    """Of a reference or a disturbance."""
    settings = SCHEMA.validated({"plant": {}, section: shape if section == "reference" else [shape]})
    given = settings.disturbances[0] if settings.disturbances else settings.reference
    path = folder / Path(shape.pop("file")).expanduser()
    table = read_table(path, given)
    shape |= {"kind": "table", "name": path.name, "time": table.time.tolist(), "values": table.values.tolist()}
    shape["columns"] = [table.names[i] or i for i in table.value_columns]
    shape["time_column"] = table.names[table.time_column] or table.time_column
    return table.notes


def _anchor_files(value: object, folder: Path) -> None:
    """A case is applied later, so the files that it names get their whole paths now."""
    for key, item in value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list) else ()):
        if str(key).rpartition(".")[2] == "file" and isinstance(item, str):
            cast(Plain, value)[str(key)] = str((folder / Path(item).expanduser()).absolute())
        _anchor_files(item, folder)


def _embed_published(data: Plain) -> list[str]:
    """Replace the name of a published plant by its matrices, and return its citation."""
    notes = []
    for section in [data[name] for name in ("plant", "model") if isinstance(data.get(name), dict)]:
        name = section.get("example")
        if not isinstance(name, str) or name in examples.PLANTS:
            continue
        if name not in examples.published():
            known = ", ".join([*examples.PLANTS, *examples.published()])
            raise InputError(f"plant.example: there is none named {name[:60]!r}. There are {known}.")
        example = copy.deepcopy(examples.published()[section.pop("example")])
        notes.append(f"The numbers of {name} are from {example.pop('source')}.")
        section |= {"name": name} | example | section
    return notes
