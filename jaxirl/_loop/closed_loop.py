"""A controller closed round a plant: the one step."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.numerics import choose
from jaxirl._base.random import Stream
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import World
from jaxirl._plants.linear import PARTS
from jaxirl._plants.protocol import Dynamics, Inside
from jaxirl._plants.reference import reached


class ClosedLoop(eqx.Module):
    """A simulation with its plants sampled and its random keys drawn, ready to step."""

    simulation: Simulation
    plant: Dynamics
    changed_plant: Dynamics | None
    key: Array
    sensor_key: Array
    process_key: Array
    final_plant: Dynamics
    valid: Array

    @classmethod
    def prepare(cls, simulation: Simulation, run: Array) -> "ClosedLoop":
        dt = simulation.controller.wiring.dt
        change = simulation.change
        changed = None
        final = plant = simulation.plant.resolved(dt)
        valid = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(plant)]))
        valid &= simulation.imperfections.sensor.fits(dt) & simulation.imperfections.actuator.fits(dt)
        for name, signs in (simulation.yardstick.signs if simulation.yardstick else {}).items():
            valid &= jnp.all(signs * simulation.plant.values()[name] >= 0)
        if change is not None:
            changed = simulation.plant.resolved(dt, change.factors)
            final = choose(reached((simulation.steps - 1) * dt, change.time), changed, plant)
            changed = changed.sampled(dt)
        simulation = dataclasses.replace(simulation, controller=simulation.controller.sampled())
        key = random.run_key(simulation.seed, run)
        sensor_key, process_key = (random.substream(key, stream) for stream in (Stream.SENSOR, Stream.PROCESS))
        return cls(simulation, plant.sampled(dt), changed, key, sensor_key, process_key, final, valid)

    def between(self, times: Array, x: Array, u: Array) -> Float[Array, "parts moments p"] | None:
        """The outputs from one sample to the next, both included, at some late moments of the run."""
        if self.final_plant.discrete:
            return None
        dt = self.simulation.controller.wiring.dt
        plant = self.final_plant
        first = jnp.stack([plant.measure(times[i], x[i], u[i]) for i in range(len(x))])
        return jnp.concatenate([first[None], plant.between(times, dt, x, jnp.broadcast_to(u, (PARTS, *u.shape)))])

    def inside(self) -> Inside | None:
        """The outputs inside a sample, of the plant that meets the start of the reference. A discrete one has none."""
        simulation = self.simulation
        dt = simulation.controller.wiring.dt
        change = simulation.change
        plant = simulation.plant.resolved(dt)
        if change is not None:
            changed = simulation.plant.resolved(dt, change.factors)
            plant = choose(reached(simulation.reference.start, change.time), changed, plant)
        return None if plant.discrete else plant.inside(dt)

    def start(self) -> World:
        plant = self.plant
        controller = self.simulation.controller
        imperfections = self.simulation.imperfections
        u = controller.wiring.resting_input()
        y = plant.measure(jnp.zeros((), u.dtype), plant.x0, u)
        return World(
            plant.x0, u, imperfections.sensor.init(y), imperfections.actuator.init(u), controller.init(self.key)
        )

    def step(self, world: World, sample: Array, reference: Array) -> tuple[World, dict[str, Array]]:
        """One sample: measure, let the controller learn and act, and hold the input on the plant."""
        plant = self.plant
        controller = self.simulation.controller
        imperfections = self.simulation.imperfections
        dt = controller.wiring.dt
        time = sample.astype(dt.dtype) * dt
        if self.simulation.change is not None and self.changed_plant is not None:
            plant = choose(reached(time, self.simulation.change.time), self.changed_plant, plant)

        y = plant.measure(time, world.x, world.u)
        sensor_past, measured = imperfections.sensor.transmit(world.sensor_past, y, self.sensor_key, sample, dt)
        state, action = controller.step(world.controller, measured, reference, sample)
        actuator_past, u = imperfections.actuator.transmit(world.actuator_past, action.u, self.key, sample, dt)
        loaded = imperfections.loaded(time, imperfections.amplified(u, controller.wiring.resting_input()))
        x = imperfections.disturbed(plant.advance(time, dt, world.x, loaded), self.process_key, sample, dt)

        signals = {"x": world.x, "u": u, "y": y, "measurement": measured, "command": action.u, **action.signals}
        if action.estimate is not None:
            signals["estimate"] = action.estimate
        return World(x, loaded, sensor_past, actuator_past, state), signals
