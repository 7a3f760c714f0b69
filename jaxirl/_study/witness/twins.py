"""The real step, run in three copies so that a gain, a phase shift or a delay can be put in at any point of the loop.

The first copy goes on undisturbed. The others carry the real and the imaginary part of a small deviation from it. At
each input and each measurement that deviation is multiplied by a complex factor, which shifts the phase of every
frequency alike. So a phase margin is tried without knowing the frequency at which it would be lost.
If no factor is complex, the third copy is left out.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxirl._base.types import Array
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import World
from jaxirl._verdict.metrics import for_the_engine, with_plant

# The samples in one call of the compiled program.
CHUNK = 1024
# A delay is a chain of so many all-pass sections. Up to half a turn, its lag is then within 2% of a true delay's.
SECTIONS = 8


class Trial(NamedTuple):
    """One perturbed loop. Its points are the inputs, and then the outputs.

    Attributes:
        values: those of the run's plant.
        held_at: the sample whose plant, reference and loads are kept.
        real, imaginary: the factor at each point.
        delayed: 1 at the point that is delayed, and 0 at the others.
        sections: that delay, from `all_pass_chain`.
        upset: the first height at each point of a pulse that is added there, and that shrinks by `fading` each sample.
    """

    values: dict[str, Array]
    held_at: Int[Array, ""]
    reference: Float[Array, " q"]
    real: Float[Array, " points"]
    imaginary: Float[Array, " points"] | None
    delayed: Float[Array, " points"]
    sections: Float[Array, "sections 3"] | None
    upset: Float[Array, " points"]
    fading: Float[Array, ""]


class Progress(NamedTuple):
    """How far a trial has come.

    Attributes:
        pulse: the share of the upset that is left.
        memory: of the delay at the inputs, and of that at the outputs.
    """

    worlds: World
    sample: Int[Array, ""]
    pulse: Float[Array, ""]
    memory: Float[Array, "2 sections"]


def all_pass_chain(samples: float) -> Float[np.ndarray, "sections 3"]:
    """(b₀, b₁, a) of each section (b₀ + b₁z⁻¹)/(1 + az⁻¹) of a delay.

    A long delay takes Thiran's sections of first order, whose lag never passes the true one. A short delay takes whole
    samples, and interpolates what is left.
    """
    if samples >= SECTIONS:
        a = (1 - samples / SECTIONS) / (1 + samples / SECTIONS)
        return np.tile([a, 1, a], (SECTIONS, 1))
    shares = np.clip(samples - np.arange(SECTIONS), 0, 1)
    return np.column_stack([1 - shares, shares, np.zeros(SECTIONS)])


def fading_for(steps: int) -> float:
    """An upset lasts about a two-hundredth of the run, so it moves slow modes too and is gone long before the end."""
    return math.exp(-min(200 / steps, 1))


def _perturbed(trial: Trial, points: slice, signals: Array, pulse: Array, memory: Array) -> tuple[Array, Array]:
    """The copies of some signals once the perturbation and the upset have acted, and the delay's memory."""
    real = signals[1] - signals[0]
    if trial.sections is not None:
        passing = jnp.sum(trial.delayed[points] * real)
        remembered = []
        for (b0, b1, a), past in zip(trial.sections, memory, strict=True):
            leaving = b0 * passing + past
            remembered.append(b1 * passing - a * leaving)
            passing = leaving
        memory = jnp.stack(remembered)
        real = real + trial.delayed[points] * (passing - real)
    deviations = [jnp.zeros_like(real), trial.real[points] * real + pulse * trial.upset[points]]
    if trial.imaginary is not None:
        imaginary = signals[2] - signals[0]
        deviations[1] -= trial.imaginary[points] * imaginary
        deviations.append(trial.imaginary[points] * real + trial.real[points] * imaginary)
    return signals[0] + jnp.stack(deviations), memory


@dataclasses.dataclass(frozen=True)
class GoOn:
    """Takes a trial through a further chunk of samples, with the controller's learning on or stopped."""

    learning: bool

    @jax.default_matmul_precision("highest")
    def __call__(self, simulation: Simulation, given: tuple[Trial, Progress]) -> tuple[Progress, Array]:
        """Also gives the deviation that came round to each point in each of those samples."""
        trial, progress = given
        loop = ClosedLoop.held_at(for_the_engine(with_plant(simulation, trial.values)), trial.held_at, self.learning)
        controller = loop.simulation.controller
        m = controller.wiring.model.inputs

        def step(before: Progress, _: None) -> tuple[Progress, Array]:
            worlds, sample, pulse, memory = before
            sensed = jax.vmap(loop.sense, (0, None))(worlds, sample)
            measured, at_outputs = _perturbed(trial, slice(m, None), sensed.measured, pulse, memory[1])
            states, action = jax.vmap(controller.step, (0, 0, None, None))(
                worlds.controller, measured, trial.reference, sample
            )
            u, at_inputs = _perturbed(trial, slice(m), action.u, pulse, memory[0])
            worlds = jax.vmap(loop.actuate, (0, None, 0, 0, 0))(worlds, sample, sensed, states, action._replace(u=u))[0]
            returned = jnp.concatenate([action.u, sensed.measured], axis=1)
            after = Progress(worlds, sample + 1, pulse * trial.fading, jnp.stack([at_inputs, at_outputs]))
            return after, returned[1] - returned[0]

        return jax.lax.scan(step, progress, length=CHUNK)
