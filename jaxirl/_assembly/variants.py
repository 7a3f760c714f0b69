"""The same scenario with another plant, under the controller that was designed for the nominal one."""

from jaxirl._design.declared import noise_input
from jaxirl._plants.build import build_plants
from jaxirl._plants.protocol import Values
from jaxirl._scenario.specification import Specification


def with_nominal_model(specification: Specification) -> Specification:
    """With its desired model spelt out, so that the plant can be changed alone."""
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
    if plant.by_matrices:
        matrices = {f"plant.{name}": value for name, value in plant.values().items() if name in "ABCD"}
        keys = matrices | dict.fromkeys(["plant.num", "plant.den", "plant.roots"]) | keys
    return with_nominal_model(specification).updated(keys)
