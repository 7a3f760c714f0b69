"""The runs that the second witness looks at, and the other forms in which it simulates them."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxirl._base import limits
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.disturbances import PREFIX
from jaxirl._plants.imperfections import Channel
from jaxirl._plants.reference_settings import settled_samples
from jaxirl._study.cell import with_room_for
from jaxirl._study.grid import Batch
from jaxirl._study.layouts import work_per_step

# In numbers touched, as `work_per_step` counts them. One simulation of a run may take a few seconds.
_MOST_WORK = 4e9
# Any step touches about so many numbers, and each look within it so many beside the state.
_LEAST_WORK = 100
_LOOK_WORK = 10
# A step of a solver touches its numbers about so many times.
_SOLVER_COST = 30
# Memory for more samples of delay than this takes seconds to compile.
_MOST_TAPS = 1024


class Doubt(NamedTuple):
    """A simulation that does not bear out a requirement which the first verdict has as met.

    Attributes:
        row: the run's place among the subjects.
        finding: what the simulation showed, as a clause.
    """

    row: int
    key: str
    finding: str


class Subjects(NamedTuple):
    """Some runs of one simulation, each with its index and its plant's values."""

    simulation: Simulation
    indices: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def dt(self) -> float:
        return float(self.simulation.controller.wiring.dt)

    @property
    def batch(self) -> Batch:
        return Batch.of(self.simulation, self.indices, self.values)

    @property
    def most_steps(self) -> int:
        """How many samples one simulation may have. That is never under four times as many as the run."""
        steps = self.simulation.steps
        return max(int(min(steps * _MOST_WORK / self.work(), limits.STEPS / 4)), 4 * steps)

    def work(self, looks: int = 0) -> float:
        """About how many numbers one run touches, with so many looks at its signals in each sample."""
        simulation = self.simulation
        step = work_per_step(simulation) + _LEAST_WORK + looks * (len(simulation.plant.x0) + _LOOK_WORK)
        return simulation.steps * step * (_SOLVER_COST if simulation.plant.has_solver else 1)

    def take(self, rows: np.ndarray) -> Self:
        return self._replace(indices=self.indices[rows], values=jax.tree.map(lambda x: x[rows], self.values))

    def lasting(self, steps: int) -> Self:
        """With another number of samples."""
        simulation = self.simulation
        yardstick = simulation.yardstick
        if yardstick is not None:
            yardstick = dataclasses.replace(yardstick, settled=settled_samples(simulation.reference, self.dt, steps))
        return self._replace(simulation=dataclasses.replace(simulation, steps=steps, yardstick=yardstick))

    def with_the_step_alone(self) -> Self | None:
        """Without the loads, disturbances and change that come after the reference starts, if there are any."""
        simulation = self.simulation
        start = simulation.reference.start
        imperfections = simulation.imperfections
        zeros = {
            f"{PREFIX}{number}.amplitude": 0 * each.amplitude
            for number, each in enumerate(imperfections.disturbances)
            if start < each.event < np.inf
        }
        if imperfections.load is not None and start < imperfections.load_time:
            imperfections = dataclasses.replace(imperfections, load=0 * imperfections.load)
        change = simulation.change
        if change is not None and start < change.time:
            change = dataclasses.replace(change, time=np.full_like(change.time, np.inf))
        if not zeros and change is simulation.change and imperfections is simulation.imperfections:
            return None
        alone = dataclasses.replace(simulation, imperfections=imperfections.with_values(zeros), change=change)
        values = {name: 0 * each if name in zeros else each for name, each in self.values.items()}
        return self._replace(simulation=alone, values=values)

    def possible_refinement(self, wanted: float) -> int:
        """How many times as fast the controller can be sampled, up to `wanted`. It is 1 unless that is continuous."""
        simulation = self.simulation
        if simulation.controller.continuous_form() is None:
            return 1
        imperfections = simulation.imperfections
        taps = simulation.plant.delay_states + imperfections.sensor.taps + imperfections.actuator.taps
        return max(int(min(wanted, _MOST_TAPS / max(taps, 1), self.most_steps / simulation.steps)), 1)

    def refined(self, times: int) -> Self:
        """With a continuous controller sampled so many times as fast."""
        simulation = self.simulation
        if times == 1 or (controller := simulation.controller.refined(times)) is None:
            return self

        def longer(channel: Channel) -> Channel:
            return dataclasses.replace(channel, taps=times * channel.taps)

        imperfections = simulation.imperfections
        imperfections = dataclasses.replace(
            imperfections, sensor=longer(imperfections.sensor), actuator=longer(imperfections.actuator)
        )
        faster = dataclasses.replace(simulation, controller=controller, imperfections=imperfections)
        # One row of nothing stands for the simulation's own plant.
        faster = with_room_for(faster, lambda: self.values or {"x0": simulation.plant.x0[None]})
        return self._replace(simulation=faster).lasting(times * simulation.steps)
