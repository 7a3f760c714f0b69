"""All that is known of earlier formats. What they stored is translated here, so that no other module knows of them.

Each format so far had the automatic rules of its own number, and `editions` says what those took account of.
"""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.types import Array, Plain
from jaxirl._design.poles import not_unstable
from jaxirl._files.results import read_dataset
from jaxirl._plants.ode import full_state
from jaxirl._plants.realisation import TransferMatrix
from jaxirl._scenario.editions import RULES
from jaxirl._scenario.labels import SIGNAL_KINDS
from jaxirl._scenario.specification import Code, Specification
from jaxirl._study.definition import Definition
from jaxirl._study.identity import fingerprint, record_of
from jaxirl._study.results import Results
from jaxirl._verdict.metrics import OF_OUTPUT, Metrics
from jaxirl._verdict.record import RunRecord
from jaxirl._verdict.stability import Stability

_OLD_VERDICT = {
    1: "This study was begun in format 1, whose `tracks` pools all outputs and looks only at the samples. "
    "Run it in a new folder for the present verdict.",
    2: "This study was begun in format 2, and the runs that were finished then keep its verdict. That judged stability "
    "by the poles alone, and a step only at the samples. Run it in a new folder for the present verdict.",
    3: "This study was begun in format 3, and the runs that were finished then keep its verdict. That took margins "
    "only at the inputs, and let a later event hide a peak error. Run it in a new folder for the present verdict.",
}
_AFTER_FORMAT_1 = ("error_ratio", "peak_input", "meets", "undecided", "stability")


def rules_of(stored: Mapping[str, Array]) -> int:
    """The edition of the automatic rules that something stored was made under. Format 1 does not say."""
    return int(stored.get("rules", 1))


def run_facts(stored: Plain) -> RunRecord:
    usual = {"meets": stored["tracks"], "margins": None, "baseline": "frozen at its start"}
    usual |= {"outputs": [], "inputs": [], "requirements": {}, "stability": None, "marginal_modes": 0}
    return RunRecord.model_validate(usual | stored)


def _by_radius_alone(radius: np.ndarray) -> np.ndarray:
    return np.where(not_unstable(radius), Stability.STABLE, Stability.UNSTABLE).astype(np.int8)


def study_results(data: xr.Dataset, code: Code) -> Results:
    """Of a stored study, with whatever its format lacked."""
    definition = _definition(json.loads(data.attrs["study"]), code, rules_of(data.attrs))
    added = {"meets": data.tracks, "undecided": xr.zeros_like(data.tracks)}
    if "spectral_radius" in data:
        added["stability"] = data.tracks.copy(data=_by_radius_alone(data.spectral_radius.values))
    # Format 2 stored how many of each cell's first runs differ.
    if counts := json.loads(data.attrs.get("distinct", "null")):
        added["repeats"] = data.tracks.copy(data=data.run.values >= np.reshape(counts, (*definition.shape, 1)))
    attributes = {
        "choices": "{}",
        "engine": '""',
        "uncertainty": '""',
        "random": json.dumps([True] * definition.size),
    } | data.attrs
    rules = rules_of(data.attrs)
    has_requirements = any(str(name).startswith("meets_") for name in data)
    if rules == 1 or (rules < RULES and has_requirements):
        attributes["notes"] = json.dumps(list(dict.fromkeys([*json.loads(attributes["notes"]), _OLD_VERDICT[rules]])))
    whole = data.assign({name: values for name, values in added.items() if name not in data})
    return Results(whole.assign_attrs(attributes), definition)


def _definition(record: Plain, code: Code, rules: int) -> Definition:
    specification = Specification(SCHEMA, record["scenario"], code).under_rules(rules)
    sweep = dict(record["sweep"])
    return Definition(specification, record["runs"], sweep, record["transients"], record["stability"], rules == 1)


class Begun(NamedTuple):
    """A study as it goes on in its folder: under the rules, and with the record, that it was begun with."""

    definition: Definition
    record: Plain
    rules: int = RULES

    @classmethod
    def of(cls, definition: Definition, folder: Path | None) -> "Begun":
        present = cls(definition, record_of(definition))
        if folder is None or not (earlier := _begun_earlier(folder)) or not _is_same(*earlier, definition):
            return present
        stored = _definition(earlier[0], definition.specification.code, earlier[1])
        specification = dataclasses.replace(stored.specification, notes=definition.specification.notes)
        return cls(dataclasses.replace(stored, specification=specification), *earlier)

    def alike(self, metrics: Metrics) -> Metrics:
        """A chunk, stored or new, with the same metrics as all the others."""
        if self.rules == 1:
            return {
                name: x for name, x in metrics.items() if name not in _AFTER_FORMAT_1 and not name.startswith(OF_OUTPUT)
            }
        if "spectral_radius" in metrics and "stability" not in metrics:
            return metrics | {"stability": _by_radius_alone(metrics["spectral_radius"])}
        return metrics

    def notes(self, resumed: bool) -> list[str]:
        return [_OLD_VERDICT[self.rules]] if 1 < self.rules < RULES and resumed else []


def folder_identity(definition: Definition) -> Plain:
    """What names a study's default folder. It stays as it was in format 1, so that such studies still resume.

    Stability was off by default then, and a scenario held no roots or names.
    """
    scenario = definition.specification.data
    stability = {None: False, False: None, True: True}[definition.stability]
    return definition.record() | {"stability": stability, "scenario": _as_in_format_1(scenario, scenario)}


def _begun_earlier(folder: Path) -> tuple[Plain, int] | None:
    """The record of the study in a folder and its rules, if those are not the present. `Store` reports any damage."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (folder / "study.json").exists():
            stored = json.loads((folder / "study.json").read_bytes())
            record = stored["study"]
            rules = int(stored.get("rules", stored["format_version"]))
        else:
            attributes = read_dataset(folder / "study.nc").attrs
            record = json.loads(attributes["study"])
            rules = rules_of(attributes)
        if rules < RULES and {"scenario", "sweep", "runs", "transients", "stability"} <= set(record):
            return record, rules
    return None


def _is_same(stored: Plain, rules: int, definition: Definition) -> bool:
    """Whether this is the call that began the stored study."""
    if rules > 1:
        ours = dataclasses.replace(definition, specification=definition.specification.under_rules(rules))
        return fingerprint(stored) == fingerprint(record_of(ours) | definition.record())
    # Stability was off unless it was asked for.
    theirs = _definition(stored, definition.specification.code, RULES).record()
    record: Plain = definition.record() | {"stability": bool(definition.stability)}
    record["scenario"] = _as_in_format_1(record["scenario"], stored["scenario"])
    same_code = stored.get("code") == _format_1_identity(_definition(stored, definition.specification.code, 1))
    return fingerprint(theirs) == fingerprint(record) and same_code


def _as_in_format_1(scenario: Plain, stored: Plain) -> Plain:
    """Format 1 held no roots or names, and realised a transfer function in its own way."""
    scenario = dict(scenario)
    for name in {"plant", "model"} & set(scenario) & set(stored):
        section = dict(scenario[name])
        theirs = stored[name]
        if (roots := section.get("roots")) and set("ABCD") <= set(theirs):
            A, B, C, D = (np.array(theirs[key]) for key in "ABCD")
            if TransferMatrix.of_data(name, roots, section.get("dt")).is_realised_by((A, B, C, D), 1e-6, 1e-9):
                section |= {key: theirs[key] for key in "ABCD"}
        scenario[name] = {key: value for key, value in section.items() if key not in ("roots", *SIGNAL_KINDS)}
    return scenario


def _format_1_identity(definition: Definition) -> dict[str, list[str]] | None:
    """Format 1 kept only what the user's code computes at a few points."""
    code = definition.specification.code
    if not code:
        return None
    simulation = definition.grid.cells[0].simulation
    wiring = simulation.controller.wiring
    times = simulation.steps * wiring.dt * np.linspace(0.03, 0.97, 9)
    identity = {}
    with jax.enable_x64(True):
        if code.dynamics:
            parameters = simulation.plant.changeable()
            x = simulation.plant.x0 + np.linspace(0.1, 0.3, len(simulation.plant.x0))
            u = np.asarray(wiring.resting_input()) + 0.2
            functions = code.dynamics, code.output or full_state
            identity["plant"] = jax.vmap(lambda t: [function(t, x, u, parameters) for function in functions])(times)
        if code.reference:
            identity["reference"] = simulation.reference.sample(jnp.asarray(times))
        if code.law and (learner := getattr(simulation.controller, "closed_loop", None)):
            signals = np.sin(1.0 + np.arange(2 * learner.layout.size + learner.layout.actions)).astype(times.dtype)
            parts = np.split(signals, [learner.layout.size, len(learner.critic)])
            learnt = learner.learn(*learner.init(np.uint64(0)), *parts, jnp.int32(1), wiring.dt)
            identity["law"] = [learnt[0], learner.law]
        return {
            name: [f"{x:.6g}" for leaf in jax.tree.leaves(value) for x in np.ravel(leaf)[:50]]
            for name, value in identity.items()
        }


def controller_arrays(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Format 2 kept the robust law's first critic in pieces: the features' part by its diagonals, counted round."""
    arrays = dict(stored)
    for start in [name.removesuffix(".cross") for name in stored if name.endswith(".memory.start.cross")]:
        cross = stored[f"{start}.cross"]
        f = cross.shape[1]
        theta = np.block([[np.zeros((f, f), cross.dtype), cross.T], [np.zeros_like(cross), stored[f"{start}.corner"]]])
        for offset in range(f // 2 + 1):
            for i, value in enumerate(stored[f"{start}.bands.{offset}"]):
                theta[*sorted((i, (i + offset) % f))] = value
        arrays[f"{start}.theta"] = theta
    return arrays
