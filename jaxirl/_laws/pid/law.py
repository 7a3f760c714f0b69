"""The PID with the most integral gain under a limit on the peaks of its sensitivity functions."""

import itertools
from typing import Self

import numpy as np

from jaxirl._base.errors import AssumptionError
from jaxirl._base.notes import NoteKind
from jaxirl._base.types import Plain
from jaxirl._design import feedback, margins
from jaxirl._design.frequency_response import FrequencyResponse
from jaxirl._design.plan import Plan
from jaxirl._design.poles import ON_CIRCLE, not_unstable
from jaxirl._laws.own.pid import Pid, derivative_filter
from jaxirl._loop.protocol import Design
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.system import System, normalised
from jaxirl._scenario import usage
from jaxirl._scenario.schema import OWN_CONTROLLER, Settings
from jaxirl._scenario.specification import Specification

# The peaks that are tried in turn. An unstable plant may need the later ones.
_PEAKS = (1.4, 2.0, 3.0)
# The grid of one loop: crossovers, and the integral's corner and the derivative's time in the units of each.
_CROSSOVERS = 28
_INTEGRAL_CORNERS = (0.03, 0.1, 0.2, 0.35, 0.6, 1, 2, 5)
_DERIVATIVE_TIMES = (0, 0.3, 0.6, 1, 2, 4)
# Of the gains with an allowed peak, so many are tried for stability.
_MOST_TRIED = 400
# Several loops are weakened by this factor, at most so many times.
_WEAKER = 0.7
_MOST_WEAKENINGS = 12
_NEARLY_PI = 3.14


class TunedPid(Pid):
    compared = is_designed = True
    speed = "learning.bandwidth"

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        """Several loops are tuned one by one, and then weakened together until the whole is sound."""
        usage.use("learning.bandwidth")
        plant = feedback.as_measured(plan.model.outputs(plan.tracked), plan.declared.delay, plan.dt)
        drives = _pairing(plant, plan.bandwidth)
        singles = [
            System(plant.A, plant.B[:, [j]], plant.C[[i]], np.zeros((1, 1)), plan.dt) for i, j in enumerate(drives)
        ]
        kp, ki, kd = np.transpose([_single_loop(single, plan.bandwidth, plan.dt) for single in singles])
        wiring = Wiring.bare(plant, plan.dt, tuple(range(len(drives))))
        for factor in _WEAKER ** np.arange(_MOST_WEAKENINGS):
            gains = {"kp": kp * factor, "ki": ki * factor**2, "kd": kd * factor}
            loop = Pid(wiring, gains, drives).closed_round(plant)
            if not margins.loop_margins(loop).thin or (len(drives) == 1 and not_unstable(feedback.radius(loop))):
                shown = ", ".join(f"{name} = {[float(f'{x:.4g}') for x in values]}" for name, values in gains.items())
                note = f"The pid has the most integral gain under a limit on the sensitivity peak: {shown}"
                return Design(plan.noting([f"{note}, on inputs {list(drives)}."], NoteKind.TASK), (gains, drives))
        raise AssumptionError("no pid serves, since its loops interact too much. Compare with lqg instead.")

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> Self:
        return cls(wiring, *design.parts)

    def tuned_settings(self) -> Plain:
        gains = {f"controller.{name}": value for name, value in self.own.items()}
        return gains | {"learning.law": OWN_CONTROLLER, "controller.drives": self.drives}


def _pairing(plant: System, bandwidth: float) -> tuple[int, ...]:
    """An input for each output, whose relative gains are nearest to 1."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    gain = plant.response(bandwidth * (0.02 + 0.1j))
    if len(gain) > gain.shape[1]:
        raise AssumptionError("pid needs an input for each tracked output.")
    rows, columns = normalised(gain)
    gain = rows[:, None] * gain * columns
    distance = np.abs(gain * np.linalg.pinv(gain).T - 1) + np.where(gain == 0, 1e3, 0)
    return tuple(linear_sum_assignment(distance)[1].tolist())


def _single_loop(plant: System, bandwidth: float, dt: float) -> np.ndarray:
    """(kp, ki, kd), from a grid of crossovers up to twice the other laws' bandwidth. Angles are radians a sample."""
    response = FrequencyResponse(plant.A[None], plant.B[None], plant.C[None])
    top = min(2 * bandwidth * dt, 1)
    resonant = margins.grid_near(response.poles[0])[::8].clip(1e-4 * top, _NEARLY_PI)
    angles = np.unique(np.r_[np.geomspace(1e-4 * top, _NEARLY_PI, 300), resonant])
    crossovers = np.geomspace(top / 1000, top, _CROSSOVERS)
    grid = np.array(list(itertools.product(range(_CROSSOVERS), _INTEGRAL_CORNERS, _DERIVATIVE_TIMES)))
    place = grid[:, 0].astype(int)
    speed = crossovers[place] / dt
    shape = {"kp": np.ones((len(grid), 1)), "ki": (grid[:, 1] * speed)[:, None], "kd": (grid[:, 2] / speed)[:, None]}

    def controller(angles: np.ndarray) -> np.ndarray:
        s = 2j / dt * np.tan(angles / 2)
        return 1 + shape["ki"] / s + shape["kd"] * s / (derivative_filter(shape, dt) * s + 1)

    with np.errstate(all="ignore"):
        kp = 1 / np.abs(
            controller(crossovers[place, None])[:, 0]
            * response(np.zeros(len(crossovers), int), crossovers)[place, 0, 0]
        )
        loop = kp[:, None] * controller(angles) * response(np.zeros(len(angles), int), angles)[:, 0, 0]
        peaks = np.concatenate([(np.maximum(abs(loop), 1) / abs(1 + sign * loop)).max(axis=1) for sign in (1, -1)])
    gains = kp[:, None] * np.hstack(list(shape.values()))
    gains = np.vstack([gains, -gains])
    wiring = Wiring.bare(plant, dt, (0,))
    for peak in _PEAKS:
        allowed = np.flatnonzero(peaks <= peak)
        for best in gains[allowed[np.argsort(-np.abs(gains[allowed, 1]))][:_MOST_TRIED]]:
            closed = Pid(wiring, dict(zip(shape, best[:, None], strict=True)), (0,)).closed_round(plant)
            if feedback.radius(closed) <= 1 + ON_CIRCLE / 100:
                return best
    raise AssumptionError(
        f"no pid holds the desired model with a sensitivity peak under {_PEAKS[-1]:g}. Compare with lqg instead."
    )
