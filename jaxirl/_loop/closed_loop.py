"""A controller closed round a plant: the one step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxirl._base import random
from jaxirl._base.numerics import choose
from jaxirl._base.random import Stream
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.stepper import Action
from jaxirl._loop.trace import World
from jaxirl._plants.dynamics import Dynamics, Inside
from jaxirl._plants.linear import PARTS
from jaxirl._plants.protocol import Values
from jaxirl._plants.reference import reached

# From the time, the world before a sample, what the plant is given in it, and the outputs at its start.
Course = Callable[[Array, World, Array, Array], tuple[Float[Array, "parts p"], Float[Array, "parts n"]]]


class Sensed(NamedTuple):
    """The true outputs at a sample, what the controller is told of them, and the sensor's memory after that."""

    y: Float[Array, " p"]
    measured: Float[Array, " p"]
    past: Array


class ClosedLoop(eqx.Module):
    """A simulation with its plants sampled and its random keys drawn, ready to step.

    Attributes:
        discrete: whether the plant was so before it was sampled.
        states: how many the plant has, without the memory of an input's delay.
        sensed_outputs: if the sensor's delay ends between samples, the outputs of each plant at that moment.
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
    states: int | None = eqx.field(static=True, default=None)
    sensed_outputs: tuple[Inside, ...] = ()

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
        plants = [plant]
        if change is not None:
            plants.append(_resolved(simulation, change.factors))
            final = choose(reached((simulation.steps - 1) * dt, change.time), plants[1], plant)
            changed = plants[1].sampled(dt)
        lag = simulation.imperfections.sensor.fraction(dt)
        sensed = () if lag is None else tuple(each.output_after(dt, 1 - lag) for each in plants)
        states = None
        if simulation.imperfections.actuator.exact:
            states = len(_resolved(simulation, delayed=False).x0)
        simulation = dataclasses.replace(simulation, controller=simulation.controller.sampled())
        key = random.run_key(simulation.seed, run)
        keys = random.substream(key, Stream.SENSOR), random.substream(key, Stream.PROCESS)
        return cls(simulation, plant.sampled(dt), changed, key, *keys, final, valid, plant.discrete, states, sensed)

    @classmethod
    def held_at(cls, simulation: Simulation, sample: Array, learning: bool = False) -> "ClosedLoop":
        """The loop as it is at one sample, for ever: that plant, those loads, no noise, and perhaps learning."""
        time = sample.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
        change = simulation.change
        if change is not None:
            change = dataclasses.replace(change, time=jnp.where(reached(time, change.time), 0 * time, jnp.inf))
        imperfections = simulation.imperfections.held_at(time)
        controller = simulation.controller if learning else simulation.controller.held()
        held = dataclasses.replace(simulation, controller=controller, imperfections=imperfections, change=change)
        return cls.prepare(held, jnp.zeros((), int))

    def undelayed_plant(self, time: Array) -> Dynamics:
        """The plant at this time, not sampled, and without the fraction of a sample by which its input is late."""
        change = self.simulation.change
        plant = _resolved(self.simulation, delayed=False)
        if change is None:
            return plant
        return choose(reached(time, change.time), _resolved(self.simulation, change.factors, delayed=False), plant)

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

    def course(self, states: int, parts: int | None = None) -> Course:
        """The outputs, and so many of the states, at a sample and at equal intervals until the next."""
        simulation = self.simulation
        dt = simulation.controller.wiring.dt
        change = simulation.change
        p = simulation.controller.wiring.model.outputs
        if self.discrete:
            return lambda time, world, u, y: (y[None], world.x[None, :states])
        inside = _resolved(simulation).inside(dt, states, parts)
        changed = None if change is None else _resolved(simulation, change.factors).inside(dt, states, parts)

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
        lag = jnp.zeros_like(y) if self.sensed_outputs else None
        return World(plant.x0, given, *pasts, controller.init(self.key), self._noises_after(None, 0), lag)

    def step(self, world: World, sample: Array, reference: Array) -> tuple[World, dict[str, Array]]:
        """One sample: measure, let the controller learn and act, and hold the input on the plant."""
        sensed = self.sense(world, sample)
        state, action = self.simulation.controller.step(world.controller, sensed.measured, reference, sample)
        return self.actuate(world, sample, sensed, state, action)

    def _at(self, sample: Array) -> tuple[Array, Dynamics]:
        """The time of a sample, and the plant then."""
        dt = self.simulation.controller.wiring.dt
        time = sample.astype(dt.dtype) * dt
        if self.simulation.change is None or self.changed_plant is None:
            return time, self.plant
        return time, choose(reached(time, self.simulation.change.time), self.changed_plant, self.plant)

    def sense(self, world: World, sample: Array) -> Sensed:
        """The part of a step before the controller."""
        imperfections = self.simulation.imperfections
        dt = self.simulation.controller.wiring.dt
        time, plant = self._at(sample)
        y = imperfections.seen(time, plant.measure(time, world.x, world.u), world.noises)
        late = y if world.sensor_lag is None else y + world.sensor_lag
        past, measured = imperfections.sensor.transmit(world.sensor_past, late, self.sensor_key, sample, dt)
        return Sensed(y, measured, past)

    def actuate(
        self, world: World, sample: Array, sensed: Sensed, state: PyTree, action: Action
    ) -> tuple[World, dict[str, Array]]:
        """The part of a step after the controller."""
        wiring = self.simulation.controller.wiring
        imperfections = self.simulation.imperfections
        dt = wiring.dt
        time, plant = self._at(sample)
        actuator_past, u = imperfections.actuator.transmit(world.actuator_past, action.u, self.key, sample, dt)
        amplified = imperfections.amplified(u, wiring.resting_input())
        loaded = imperfections.driving(time, dt, amplified, world.noises, self.discrete)
        x = plant.advance(time, dt, world.x, loaded)
        lag = self._sensor_lag(world, time, loaded, plant.measure(time + dt, x, loaded))
        x = imperfections.disturbed(x, self.process_key, sample, dt)

        signals = {"x": world.x[: self.states], "u": u, "y": sensed.y, "measurement": sensed.measured}
        signals |= {"command": action.u, **action.signals}
        if action.estimate is not None:
            signals["estimate"] = action.estimate
        noises = self._noises_after(world.noises, sample + 1)
        return World(x, loaded, sensed.past, actuator_past, state, noises, lag), signals

    def _sensor_lag(self, world: World, time: Array, u: Array, next_y: Array) -> Array | None:
        """How the outputs that the sensor will report differ from those at the next sample, which come later."""
        if not self.sensed_outputs:
            return None
        imperfections = self.simulation.imperfections
        dt = self.simulation.controller.wiring.dt
        y = self.sensed_outputs[0](time, world.x, u)
        if (change := self.simulation.change) is not None:
            y = jnp.where(reached(time, change.time), self.sensed_outputs[1](time, world.x, u), y)
        moment = time + dt - dt * imperfections.sensor.fraction(dt)
        return imperfections.seen(moment, y, world.noises) - imperfections.seen(time + dt, next_y, world.noises)


def _resolved(simulation: Simulation, factors: Values | None = None, delayed: bool = True) -> Dynamics:
    wiring = simulation.controller.wiring
    plant = simulation.plant.resolved(wiring.dt, factors)
    if delayed and (fraction := simulation.imperfections.actuator.fraction(wiring.dt)) is not None:
        plant = plant.delayed(fraction, wiring.resting_input())
    entrances = simulation.imperfections.entrances()
    return plant if entrances is None else plant.with_further_inputs(entrances)
