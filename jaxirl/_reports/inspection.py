"""What a plant holds, and what to expect of it."""

import dataclasses

import numpy as np

from jaxirl._assembly.build import build
from jaxirl._assembly.design import design_of
from jaxirl._assembly.notes import nominal_notes
from jaxirl._base.text import brief, counted, listed_roots
from jaxirl._base.types import Plain
from jaxirl._design.steady_state import SteadyState
from jaxirl._plants.build import build_plants
from jaxirl._plants.system import System
from jaxirl._reports.choices import describe_choices, noted
from jaxirl._reports.view import View
from jaxirl._scenario.specification import Specification

_MOST_ROOTS = 10


@dataclasses.dataclass
class Description(View):
    known: Plain
    lines: list[str]

    def facts(self) -> Plain:
        return self.known

    def summary(self) -> str:
        return "\n".join([*self.lines, *noted(self.known["notes"])])


def _roots(roots: np.ndarray) -> str:
    return listed_roots(roots, _MOST_ROOTS)


def describe_plant(specification: Specification) -> Description:
    built = build_plants(specification)
    system = System.of(built.nominal, built.fixed_dt)
    p, m = system.D.shape
    poles = system.poles()
    holdable = SteadyState(system).holdable()
    zeros = system.outputs(holdable or range(p)).zeros()
    unreached = system.uncontrollable()
    unseen = system.unobservable()
    lasting = len(system.lasting(poles))
    stabilisable = not len(system.lasting(unreached))
    detectable = not len(system.lasting(unseen))
    minimum_phase = not np.any(system.rates(zeros).real > 1e-9 * np.abs(system.rates(poles)).max())
    can_follow = stabilisable and bool(holdable)
    kind = "continuous" if system.dt is None else f"discrete (dt = {system.dt:g} s)"
    sizes = ", ".join(map(counted, (len(poles), m, p), ("state", "input", "output")))
    holds = {True: "holds", False: "fails"}
    lines = [
        f"A {kind} plant{'' if built.system.is_linear else ', linearised'}: {sizes}.",
        *(f"{kind.capitalize()}: {', '.join(texts)}." for kind, texts in specification.labels.given.items()),
        *([f"Its inputs have a dead time of {brief(built.dead_time)} s."] if built.dead_time.any() else []),
        f"Poles: {_roots(poles)}. "
        + (f"It has {counted(lasting, 'mode')} on or past the edge of stability." if lasting else "It is stable."),
        f"Zeros{f' of outputs {list(holdable)}' if holdable else ''}: {_roots(zeros)}."
        + ("" if minimum_phase else " It is non-minimum phase, which limits its speed."),
        f"Assumption 1, observable: {holds[not len(unseen)]}."
        + (
            f" No output sees {_roots(unseen)}, so it is {'still' if detectable else 'not'} detectable."
            if len(unseen)
            else ""
        ),
        f"Assumption 2, stabilisable: {holds[stabilisable]}."
        + (f" No input reaches {_roots(unreached)}." if len(unreached) else ""),
        f"Assumption 3, can follow a constant reference: {holds[can_follow]}. "
        + (
            f"Outputs {list(holdable)} are tracked by default."
            if holdable
            else "Every output has a zero at the origin, or no input reaches it."
        ),
    ]
    known = {
        "kind": "plant",
        **{name: getattr(system, name) for name in (*"ABCD", "dt")},
        "poles": np.column_stack([poles.real, poles.imag]),
        "zeros": np.column_stack([zeros.real, zeros.imag]),
        "dead_time": built.dead_time,
        **specification.labels.given,
        "observable": not len(unseen),
        "stabilisable": stabilisable,
        "can_follow": can_follow,
        "stable": not lasting,
        "detectable": detectable,
        "controllable": not len(unreached),
        "minimum_phase": minimum_phase,
        "holdable_outputs": holdable,
        "notes": specification.notes,
    }
    return Description(known, lines)


def describe_scenario(specification: Specification) -> str:
    simulation = build(specification)
    settings = specification.settings
    model = simulation.controller.wiring.model
    sizes = map(counted, (len(simulation.plant.x0), model.inputs, model.outputs), ("state", "input", "output"))
    lines = [
        f"Scenario: {', '.join(sizes)}; {settings.law} law; {settings.reference.kind} reference",
        *(f"{kind.capitalize()}: {', '.join(texts)}" for kind, texts in specification.labels.given.items()),
        *describe_choices(design_of(specification).choices),
        *noted(nominal_notes(specification)),
    ]
    return "\n".join(lines)
