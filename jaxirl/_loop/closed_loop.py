"""A controller closed round a plant: the one step."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.numerics import choose
from jaxirl._base.random import Stream
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import World
from jaxirl._plants.linear import PARTS
from jaxirl._plants.protocol import Dynamics, Values
from jaxirl._plants.reference import reached

# From the time, the world before a sample, what the plant is given in it, and the outputs at its start.
Course = Callable[[Array, World, Array, Array], tuple[Float[Array, "parts p"], Float[Array, "parts n"]]]


class ClosedLoop(eqx.Module):
    """A simulation with its plants sampled and its random keys drawn, ready to step.

    Attributes:
        discrete: whether the plant was so before it was sampled.
    """

    simulation: Simulation
    plant: Dynamics
    changed_plant: Dynamics | None
    key: Array
    sensor_key: Array
    process_key: Array
    final_plant: Dynamics
    valid: Array
    discrete: bool = eqx.field(static=True, default=True)

    @classmethod
    def prepare(cls, simulation: Simulation, run: Array) -> "ClosedLoop":
        dt = simulation.controller.wiring.dt
        change = simulation.change
        changed = None
        final = plant = _resolved(simulation)
        valid = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(plant)]))
        valid &= simulation.imperfections.sensor.fits(dt) & simulation.imperfections.actuator.fits(dt)
        for name, signs in (simulation.yardstick.signs if simulation.yardstick else {}).items():
            valid &= jnp.all(signs * simulation.plant.values()[name] >= 0)
        for disturbance in simulation.imperfections.disturbances:
            valid &= disturbance.bandwidth is None or disturbance.bandwidth > 0
        if change is not None:
            changed = _resolved(simulation, change.factors)
            final = choose(reached((simulation.steps - 1) * dt, change.time), changed, plant)
            changed = changed.sampled(dt)
        simulation = dataclasses.replace(simulation, controller=simulation.controller.sampled())
        key = random.run_key(simulation.seed, run)
        sensor_key, process_key = (random.substream(key, stream) for stream in (Stream.SENSOR, Stream.PROCESS))
        return cls(simulation, plant.sampled(dt), changed, key, sensor_key, process_key, final, valid, plant.discrete)

    def between(self, times: Array, x: Array, u: Array) -> Float[Array, "parts moments p"] | None:
        """The outputs from one sample to the next, both included, at some late moments of the run."""
        if self.final_plant.discrete:
            return None
        dt = self.simulation.controller.wiring.dt
        plant = self.final_plant
        first = jnp.stack([plant.measure(times[i], x[i], u[i]) for i in range(len(x))])
        y = jnp.concatenate([first[None], plant.between(times, dt, x, jnp.broadcast_to(u, (PARTS, *u.shape)))])
        imperfections = self.simulation.imperfections
        if not any(each.place == "outputs" and each.is_wave for each in imperfections.disturbances):
            return y
        moments = times + dt * np.linspace(0, 1, len(y), dtype=dt.dtype)[:, None]
        silence = tuple(jnp.zeros_like(x.amplitude) if x.kind == "noise" else None for x in imperfections.disturbances)
        return jax.vmap(jax.vmap(lambda time, y: imperfections.seen(time, y, silence)))(moments, y)

    def course(self, states: int) -> Course:
        """The outputs, and so many of the states, at a sample and at equal intervals until the next."""
        simulation = self.simulation
        dt = simulation.controller.wiring.dt
        change = simulation.change
        p = simulation.controller.wiring.model.outputs
        if self.discrete:
            return lambda time, world, u, y: (y[None], world.x[None, :states])
        inside = _resolved(simulation).inside(dt, states)
        changed = None if change is None else _resolved(simulation, change.factors).inside(dt, states)

        def course(time: Array, world: World, u: Array, y: Array) -> tuple[Array, Array]:
            rows = inside(time, world.x, u)
            if change is not None and changed is not None:
                rows = jnp.where(reached(time, change.time), changed(time, world.x, u), rows)
            times = time + dt * np.arange(1, len(rows) + 1, dtype=dt.dtype) / (len(rows) + 1)
            later = jax.vmap(simulation.imperfections.seen, (0, 0, None))(times, rows[:, :p], world.noises)
            return jnp.concatenate([y[None], later]), jnp.concatenate([world.x[None, :states], rows[:, p:]])

        return course

    def _noises_after(self, before: tuple | None, sample: Array) -> tuple[Array | None, ...]:
        key = random.substream(self.key, Stream.DISTURBANCES)
        return self.simulation.imperfections.noises_after(before, key, sample, self.simulation.controller.wiring.dt)

    def start(self) -> World:
        plant = self.plant
        controller = self.simulation.controller
        imperfections = self.simulation.imperfections
        u = controller.wiring.resting_input()
        entrances = imperfections.entrances()
        given = u if entrances is None else jnp.pad(u, (0, entrances.shape[1]))
        y = plant.measure(jnp.zeros((), u.dtype), plant.x0, given)
        pasts = imperfections.sensor.init(y), imperfections.actuator.init(u)
        return World(plant.x0, given, *pasts, controller.init(self.key), self._noises_after(None, 0))

    def step(self, world: World, sample: Array, reference: Array) -> tuple[World, dict[str, Array]]:
        """One sample: measure, let the controller learn and act, and hold the input on the plant."""
        plant = self.plant
        controller = self.simulation.controller
        imperfections = self.simulation.imperfections
        dt = controller.wiring.dt
        time = sample.astype(dt.dtype) * dt
        if self.simulation.change is not None and self.changed_plant is not None:
            plant = choose(reached(time, self.simulation.change.time), self.changed_plant, plant)

        y = imperfections.seen(time, plant.measure(time, world.x, world.u), world.noises)
        sensor_past, measured = imperfections.sensor.transmit(world.sensor_past, y, self.sensor_key, sample, dt)
        state, action = controller.step(world.controller, measured, reference, sample)
        actuator_past, u = imperfections.actuator.transmit(world.actuator_past, action.u, self.key, sample, dt)
        amplified = imperfections.amplified(u, controller.wiring.resting_input())
        loaded = imperfections.driving(time, dt, amplified, world.noises, self.discrete)
        x = imperfections.disturbed(plant.advance(time, dt, world.x, loaded), self.process_key, sample, dt)

        signals = {"x": world.x, "u": u, "y": y, "measurement": measured, "command": action.u, **action.signals}
        if action.estimate is not None:
            signals["estimate"] = action.estimate
        return World(
            x, loaded, sensor_past, actuator_past, state, self._noises_after(world.noises, sample + 1)
        ), signals


def _resolved(simulation: Simulation, factors: Values | None = None) -> Dynamics:
    plant = simulation.plant.resolved(simulation.controller.wiring.dt, factors)
    entrances = simulation.imperfections.entrances()
    return plant if entrances is None else plant.with_further_inputs(entrances)
