"""What a plant or a table holds, and what to expect of it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario
from jaxirl._base.text import brief, counted, listed_roots
from jaxirl._design.system import SteadyState, System
from jaxirl._files import plants
from jaxirl._files.reading import read_document
from jaxirl._files.tables import Table, read_table
from jaxirl._scenario import examples
from jaxirl._scenario.plants import build_plants
from jaxirl._scenario.specification import Specification
from jaxirl._systems.ode import OdePlant


class Inspection(Result):
    """A description that prints, and that `to_dict` gives as plain data."""

    def __init__(self, facts: dict[str, Any], lines: list[str]) -> None:
        self._facts, self._lines = facts, lines

    def _report(self) -> dict[str, Any]:
        return self._facts

    def _summary(self) -> str:
        return "\n".join([*self._lines, *(f"Note: {note}" for note in self._facts["notes"])])


def inspect(
    source: Any,
    *,
    time: Any = None,
    columns: list[Any] | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> Inspection:
    """Describe a plant (poles, zeros, the paper's assumptions) or a reference table (its columns as read).

    Args:
        source: a plant in any form that `Scenario` takes, a scenario, or a table file.
        time: a table's time column, by name or by number from 0.
        columns: a table's value columns, likewise.
        decimal: a table's decimal mark, "." or ",", where the file leaves it open.
        time_unit: the unit of a table's time, such as "ms", "days" or "10 ms", in place of what the file suggests.
        date_order: "day-first" or "month-first", where a table's dates leave it open.
        sheet: a workbook's sheet, by name or by number from 0.
    """
    if isinstance(source, str | os.PathLike) and source not in examples.PLANTS:
        suffix = Path(source).suffix.lower()
        if suffix not in (*plants.SUFFIXES, *plants.CODE):
            chosen = {"time_column": time, "columns": columns, "decimal": decimal}
            chosen |= {"time_unit": time_unit, "date_order": date_order, "sheet": sheet}
            given = Specification({"plant": {}, "reference": chosen}).settings.reference
            return _table(read_table(Path(source), given))
        if suffix == ".toml" and not {"A", "a", "num"} & set(read_document(Path(source))):
            source = Scenario(source)
    return _plant(source if isinstance(source, Scenario) else Scenario(plant=source))


def _table(table: Table) -> Inspection:
    steps = np.diff(table.time)
    even = np.allclose(steps, np.median(steps), rtol=1e-3, atol=0)
    spacing = (
        f"every {np.median(steps):.5g} s" if even else f"in uneven steps of {steps.min():.5g} to {steps.max():.5g} s"
    )
    lines = [f"A table of {len(table.time):,} rows, from {table.time[0]:.6g} s to {table.time[-1]:.6g} s {spacing}."]
    for column, values in zip(table.value_columns, table.values.T, strict=True):
        lines.append(f"{table.title(column)} runs from {values.min():.5g} to {values.max():.5g}.")
    facts = {
        "kind": "table",
        "time": table.time,
        "values": table.values,
        "columns": table.names,
        "time_column": table.time_column,
        "value_columns": table.value_columns,
        "notes": table.notes,
    }
    return Inspection(facts, [*lines, "As a reference it is interpolated linearly, and held past its ends."])


def _plant(scenario: Scenario) -> Inspection:
    built = build_plants(scenario._specification)
    linear = not isinstance(built.plant, OdePlant)
    system = System.of(built.nominal, built.fixed_dt)
    (p, m), poles, holdable = system.D.shape, system.poles(), SteadyState(system).holdable()
    zeros, unreached, unseen = (
        system.outputs(holdable or range(p)).zeros(),
        system.uncontrollable(),
        system.unobservable(),
    )
    stabilisable, detectable = not len(system.lasting(unreached)), not len(system.lasting(unseen))
    lasting, wrong_way = (
        system.lasting(poles),
        zeros[system.rates(zeros).real > 1e-9 * np.abs(system.rates(poles)).max()],
    )
    assumptions = {
        "observable": not len(unseen),
        "stabilisable": stabilisable,
        "can_follow": stabilisable and bool(holdable),
    }

    def verdict(name: str) -> str:
        return "holds" if assumptions[name] else "fails"

    kind = "continuous" if system.dt is None else f"discrete (dt = {system.dt:g} s)"
    sizes = ", ".join(map(counted, (len(poles), m, p), ("state", "input", "output")))
    stability = (
        f"It has {counted(len(lasting), 'mode')} on or past the edge of stability." if len(lasting) else "It is stable."
    )
    lines = [
        f"A {kind} plant{'' if linear else ', linearised'}: {sizes}.",
        *(f"{kind.capitalize()}: {', '.join(texts)}." for kind, texts in scenario._labels.given.items()),
        *[f"Its inputs have a dead time of {brief(built.dead_time)} s."] * bool(built.dead_time.any()),
        f"Poles: {listed_roots(poles, 10)}. {stability}",
        f"Zeros{f' of outputs {list(holdable)}' * bool(holdable)}: {listed_roots(zeros, 10)}."
        + " It is non-minimum phase, which limits its speed." * bool(len(wrong_way)),
        f"Assumption 1, observable: {verdict('observable')}."
        + f" No output sees {listed_roots(unseen, 10)}, so it is {'still' if detectable else 'not'} detectable."
        * bool(len(unseen)),
        f"Assumption 2, stabilisable: {verdict('stabilisable')}."
        + f" No input reaches {listed_roots(unreached, 10)}." * bool(len(unreached)),
        f"Assumption 3, can follow a constant reference: {verdict('can_follow')}. "
        + (
            f"Outputs {list(holdable)} are tracked by default."
            if holdable
            else "Every output has a zero at the origin, or no input reaches it."
        ),
    ]
    facts = {"kind": "plant", **{name: getattr(system, name) for name in "ABCD"}, "dt": system.dt}
    facts |= {name: np.column_stack([z.real, z.imag]) for name, z in (("poles", poles), ("zeros", zeros))}
    facts |= {"dead_time": built.dead_time, **scenario._labels.given}
    facts |= assumptions | {"stable": not len(lasting), "detectable": detectable, "controllable": not len(unreached)}
    facts |= {"minimum_phase": not len(wrong_way), "holdable_outputs": holdable, "notes": scenario._notes}
    return Inspection(facts, lines)
