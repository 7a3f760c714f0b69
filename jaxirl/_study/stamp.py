"""The attributes that every stored result has."""

import json

from jaxirl._base.types import Plain
from jaxirl._base.version import VERSION
from jaxirl._scenario.editions import RESULT_FORMAT, RULES
from jaxirl._scenario.labels import Labels


def stamp(kind: str, scenario: Plain, seed: int, **records: object) -> Plain:
    head = {"kind": kind, "format_version": RESULT_FORMAT, "jaxirl_version": VERSION, "seed": seed, "rules": RULES}
    if labels := Labels.of(scenario).given:
        records["labels"] = labels
    return head | {name: json.dumps(record) for name, record in {"scenario": scenario, **records}.items()}
