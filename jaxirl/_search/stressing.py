"""Search the uncertainty box for the plant that tracks worst."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._batching import tiles
from jaxirl._batching.layout import Layout
from jaxirl._loop.roll_out import Recording
from jaxirl._loop.simulate import guarded_roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.build import build, with_nominal_model
from jaxirl._scenario.specification import Specification
from jaxirl._study import execution
from jaxirl._study.uncertainty import label, uncertain_values
from jaxirl._systems.linear import LinearPlant
from jaxirl._verdict.metrics import with_plant

NORMAL_REACH = 3.0


@dataclasses.dataclass(frozen=True)
class Worst:
    """Attributes:
    position: of each uncertain entry in its range, from −1 to 1.
    sensitivity: the mean size, over the starts, of the change of log error from mid-range to the edge.
    history: the worst tracking RMSE so far, after each step.
    """

    specification: Specification
    values: dict[str, np.ndarray]
    tracking_rmse: float
    nominal_rmse: float
    position: dict[str, float]
    sensitivity: dict[str, float]
    history: list[float]
    simulations: int


def _badness(simulation: Simulation, values: dict[str, Array]) -> Any:
    def log_error(values: dict[str, Array]) -> tuple[Array, Array]:
        outcome = guarded_roll_out(with_plant(simulation, values), run=jnp.zeros((), int), recording=Recording())
        # Where the final error is rounding alone, the transient shows the way towards instability.
        error = jnp.where(outcome.bounded, outcome.tracking_rmse + 1e-4 * outcome.overall_rmse, 1)
        return jnp.log(error + 1e-30), outcome.tracking_rmse

    return jax.grad(log_error, has_aux=True)(values)


def search(specification: Specification, starts: int, steps: int, report: Callable[[int, float], None]) -> Worst:
    """Projected ascent with a step size for each entry that grows while its slope keeps its sign (Rprop)."""
    import optax

    simulation, settings = build(specification, True), specification.settings
    uncertain = {name: x for name, x in uncertain_values(specification, simulation.plant).items() if x.varies.any()}
    if not uncertain:
        raise InputError("uncertainty: nothing is uncertain, so there is no box to search. Give a spread above 0.")
    reach = {name: np.where(x.normal, NORMAL_REACH, 1.0) for name, x in uncertain.items()}
    generator, dtype = np.random.default_rng(settings.simulation.seed), simulation.threshold.dtype
    others = np.arange(starts) > 0  # The first start is the nominal plant.
    z = {
        name: (generator.uniform(-1, 1, (*x.nominal.shape, starts)) * others).transpose(-1, *range(x.nominal.ndim))
        for name, x in uncertain.items()
    }
    optimiser = optax.rprop(0.3, max_step_size=1.0)
    update, layout = jax.jit(optimiser.update), Layout(False, 8)

    history: list[float] = []
    with jax.enable_x64(True), execution.thread_pool() as pool:
        state = optimiser.init(z)
        for step in range(steps):
            values = {name: x.at(z[name] * reach[name]) for name, x in uncertain.items()}
            gradients, errors = tiles.submit(
                pool, _badness, layout, simulation, jax.tree.map(lambda v: v.astype(dtype), values)
            )()
            slopes = {
                name: np.nan_to_num(gradients[name] * reach[name] * (x.width + x.log_width * values[name]))
                for name, x in uncertain.items()
            }
            if not step:
                nominal_rmse, first_slopes = float(errors[0]), slopes
            if not history or errors.max() > history[-1]:
                position, worst = jax.tree.map(operator.itemgetter(errors.argmax()), (z, values))
            history.append(max([float(errors.max()), *history[-1:]]))
            report(step + 1, history[-1])
            if np.isinf(history[-1]):
                break
            moves, state = update(jax.tree.map(np.negative, slopes), state)
            z = {name: np.clip(z[name] + np.asarray(moves[name]), -1, 1) for name in z}

    entries = [(name, tuple(i.tolist())) for name, x in uncertain.items() for i in np.argwhere(x.varies)]
    sensitivity = {label(name, i): float(np.abs(first_slopes[name][:, *i]).mean()) for name, i in entries}
    prefix = "plant." if isinstance(simulation.plant, LinearPlant) else "plant.parameters."
    keys = {("plant." if name == "x0" else prefix) + name: value for name, value in worst.items()}
    return Worst(
        with_nominal_model(specification).updated(keys),
        simulation.plant.values() | worst,
        history[-1],
        nominal_rmse,
        {label(name, i): float(position[name][i]) for name, i in entries},
        dict(sorted(sensitivity.items(), key=lambda item: -item[1])),
        history,
        starts * len(history),
    )
