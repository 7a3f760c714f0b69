"""The same scenario with another plant, under the controller that was designed for the nominal one."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

from jaxirl._design.declared import noise_input
from jaxirl._plants.build import build_plants
from jaxirl._plants.disturbances import PREFIX
from jaxirl._plants.protocol import Values
from jaxirl._scenario.labels import SIGNAL_KINDS
from jaxirl._scenario.specification import Specification

_CONTROLLER = ("controller.", "learning.", "model.", *(f"simulation.{x}" for x in ("dt", "tracked_outputs")))
_DESIGNED_FROM = ("plant", "reference", "simulation", "imperfections", "disturbances", "requirements")


def with_nominal_model(specification: Specification) -> Specification:
    """With its desired model spelt out, so that the plant can be changed alone."""
    if sections := specification.data.get("designed_for"):
        return specification.updated({"designed_for": {"plant": specification.data["plant"]} | sections})
    settings = specification.settings
    plants = build_plants(specification)
    model = plants.model
    kept = {
        "plant.operating_output": plants.operating_output,
        "model.num": None,
        "model.den": None,
        "model.dt": plants.fixed_dt if model.discrete else None,
        **{f"model.{name}": getattr(model, name) for name in "ABCD"},
    }
    if settings.rules.imperfections:
        kept["model.D"] = model.matrices[3]
        if settings.model.dead_time is None:
            kept["model.dead_time"] = plants.dead_time
    if settings.rules.disturbances and settings.plant.has("num"):
        kept["model.noise_input"] = noise_input(settings, plants)
    return specification.updated(kept)


def with_plant_values(specification: Specification, values: Values) -> Specification:
    """With the values of one drawn plant."""
    plant = build_plants(specification, drawn=True).system
    own = {"x0", "dead_time", *("ABCD" if plant.by_matrices else "")} - set(specification.settings.plant.parameters)
    keys = {f"plant.{name}" if name in own else f"plant.parameters.{name}": value for name, value in values.items()}
    keys = {key.replace(f"plant.parameters.{PREFIX}", PREFIX): value for key, value in keys.items()}
    if plant.by_matrices:
        matrices = {f"plant.{name}": value for name, value in plant.values().items() if name in "ABCD"}
        keys = matrices | dict.fromkeys(["plant.num", "plant.den", "plant.roots"]) | keys
    if any(key.startswith(PREFIX) for key in keys):
        return with_same_controller(specification, keys)
    return with_nominal_model(specification).updated(keys)


def with_same_controller(specification: Specification, changes: Mapping[str, object]) -> Specification:
    """Under the controller that was designed before these changes, but for those that are of the controller."""
    schema = specification.schema
    flat = dict(_flattened(changes))
    own = {key: x for key, x in flat.items() if all(full.startswith(_CONTROLLER) for full in schema.full_keys(key))}
    basis = specification.designed_for.updated(own).data
    changed = _without_replaced_systems(specification, flat).updated(flat)
    data = {name: section for name, section in changed.data.items() if name != "designed_for"}
    differing = [name for name in _DESIGNED_FROM if basis.get(name) != data.get(name)]
    if differing:
        data["designed_for"] = {name: basis.get(name, [] if name == "disturbances" else {}) for name in differing}
    return dataclasses.replace(changed, data=data)


def _without_replaced_systems(specification: Specification, keys: Iterable[str]) -> Specification:
    """A system that is named by a file takes the place of the earlier one, of which only the signals' names stay."""
    data = dict(specification.data)
    for section, _, name in (key.partition(".") for key in keys):
        if section in ("plant", "model", "controller") and name in ("file", "example"):
            data[section] = {kind: names for kind, names in data.get(section, {}).items() if kind in SIGNAL_KINDS}
    return dataclasses.replace(specification, data=data)


def _flattened(changes: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """TOML reads plant.K = 2 without quotes as a table within a table."""
    for key, value in changes.items():
        if isinstance(value, Mapping) and not (prefix + key).startswith("uncertainty.parameters."):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
