"""How much gain, delay and uncertainty a loop can take: the first failure along rays from the nominal plant."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jaxirl._assembly.variants import with_plant_values
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.formula import ADDED_DELAY
from jaxirl._requirements.protocol import needs_final_loop
from jaxirl._scenario.specification import Specification
from jaxirl._search.box import Box
from jaxirl._study import execution
from jaxirl._study.cell import Cell, make_cell, with_room_for
from jaxirl._study.grid import Batch
from jaxirl._verdict.cause import is_physical
from jaxirl._verdict.metrics import Measure, Metrics

MOST_GAIN = 1e4
MOST_MULTIPLE = 10.0
_DELAY_SAMPLES = (14, 56, 224, 896)
# The rays that are tried at first and while a bracket is narrowed, and the parts and rounds of that narrowing.
_RAYS = 128
_KEPT_RAYS = 16
_PARTS = 8
_ROUNDS = 3
_CORNER_ROUNDS = 4
# For the lowest gain, the highest, the uncertainty and the delay. Each reports once.
SEARCHES = 4
Trial = Callable[[np.ndarray, np.ndarray], Metrics]


@dataclasses.dataclass(frozen=True)
class Failure:
    """How far along which ray a criterion first fails. The distance is infinite if none was found."""

    distance: float = math.inf
    ray: int = 0


class Reach(NamedTuple):
    """The lowest and highest gain, the added delay and the multiple of the uncertainty at which a criterion fails."""

    gain: list[float]
    delay: float
    spread: float


@dataclasses.dataclass(frozen=True)
class Boundaries:
    """Where a loop first fails.

    Attributes:
        reaches: for "meets" and for each criterion by itself.
        cases: the scenarios in which all the requirements together first fail.
        longest_delay: the most that was tried.
        undecided: how many of the simulations were not decided. Those do not pass either.
    """

    reaches: dict[str, Reach]
    cases: dict[str, Specification]
    longest_delay: float
    simulations: int
    undecided: int


def first_failures(trial: Trial, rays: int, grid: np.ndarray, criteria: list[str]) -> dict[str, Failure]:
    """Try every ray at every distance of a grid that starts at 0, and then narrow each criterion's first bracket."""

    def failing(chosen: np.ndarray, distances: np.ndarray) -> dict[str, np.ndarray]:
        metrics = trial(np.repeat(chosen, len(distances)), np.tile(distances, len(chosen)))
        possible = is_physical(metrics["cause"])
        return {name: (possible & ~metrics[name]).reshape(len(chosen), -1) for name in criteria}

    coarse = failing(np.arange(rays), grid)
    failures = {}
    known = {}
    for name in criteria:
        fails = coarse[name]
        chosen = np.arange(rays)
        distances = grid
        for round_ in range(_ROUNDS + 1):
            if not fails.any():
                break
            first = int(fails.any(axis=0).argmax())
            chosen = chosen[fails[:, first]][: _RAYS if round_ == 0 else _KEPT_RAYS]
            failures[name] = Failure(float(distances[first]), int(chosen[0]))
            if not first or round_ == _ROUNDS:
                break
            distances = np.linspace(distances[first - 1], distances[first], _PARTS + 1)
            if (key := (chosen.tobytes(), distances.tobytes())) not in known:
                known[key] = failing(chosen, distances)
            fails = known[key][name]
    return {name: failures.get(name, Failure()) for name in criteria}


class _Bench:
    """One loop with a gain and a delay added at each input, so that all three searches share a compilation."""

    def __init__(self, specification: Specification, frozen: bool, pool: Executor) -> None:
        self.specification = specification
        self.frozen = frozen
        self.pool = pool
        self.simulations = 0
        self.undecided = 0
        nominal = make_cell(specification, 1)
        given = specification.settings.imperfections
        wiring = nominal.simulation.controller.wiring
        stated = nominal.simulation.requirements.stated
        self.dt = float(wiring.dt)
        self.inputs = wiring.model.inputs
        self.box = Box(nominal)
        self.gain = np.ones(self.inputs) * (1 if given.input_gain is None else given.input_gain)
        self.delay = np.zeros(self.inputs) + (0 if given.added_delay is None else given.added_delay)
        self.criteria = ["meets", "tracks", *(f"meets_{name}" for name in stated)]
        self.corners = self.box.corners(_RAYS, np.random.default_rng(specification.settings.simulation.seed))
        self.one_delay = not nominal.simulation.plant.takes_dead_time
        self.simulation = self.with_room(_DELAY_SAMPLES[0])

    def with_room(self, samples: int) -> Simulation:
        added = {"imperfections.input_gain": self.gain, "imperfections.added_delay": self.delay + samples * self.dt}
        cell: Cell = make_cell(self.specification.updated(added), 1)
        widest = self.box.values(self.corners, np.full(len(self.corners), MOST_MULTIPLE))
        simulation = with_room_for(cell.simulation, lambda: widest)
        return dataclasses.replace(simulation, controller=simulation.controller.frozen()) if self.frozen else simulation

    def run(self, count: int, gain: Array = 1, delay: Array = 0, points: Array = None, multiple: Array = 0) -> Metrics:
        each = np.ones((count, 1))
        dtype = self.box.dtype
        values = self.box.values(np.zeros((count, len(self.box.labels))) if points is None else points, multiple * each)
        own = {"imperfections.input_gain": (each * gain * self.gain).astype(dtype)}
        delay = each * (delay + self.delay)
        if self.one_delay:
            stated = self.specification.settings.imperfections.input_delay or 0
            own["imperfections.actuator.delay"] = (delay.max(axis=1) + stated).astype(dtype)
        else:
            values[ADDED_DELAY] = delay.astype(dtype)
        self.simulations += count
        batch = Batch.of(self.simulation, np.zeros(count, int), values, own)
        metrics = execution.start_batch(
            self.pool, batch, Measure(stability=needs_final_loop(self.simulation.requirements))
        ).wait()
        self.undecided += int(np.sum(metrics["undecided"] & (is_physical(metrics["cause"]))))
        return metrics

    def gains(self, sign: int) -> dict[str, Failure]:
        def trial(rays: np.ndarray, logs: np.ndarray) -> Metrics:
            return self.run(len(rays), gain=np.exp(sign * logs[:, None] * np.eye(self.inputs)[rays]))

        return first_failures(trial, self.inputs, np.r_[0, np.geomspace(0.02, math.log(MOST_GAIN), 63)], self.criteria)

    def multiples(self) -> dict[str, Failure]:
        def trial(rays: np.ndarray, multiples: np.ndarray, first: int = 0) -> Metrics:
            return self.run(len(rays), points=self.corners[first + rays], multiple=multiples[:, None])

        if not self.box.labels:
            return dict.fromkeys(self.criteria, Failure())
        grid = np.r_[0, np.geomspace(0.1, MOST_MULTIPLE, 15 if len(self.corners) > 16 else 47)]
        failures = first_failures(trial, len(self.corners), grid, self.criteria)
        only_sampled = len(self.corners) < 2 ** min(len(self.box.labels), 30)
        for _ in range(_CORNER_ROUNDS if only_sampled else 0):
            best = failures["meets"]
            if not 0 < best.distance < math.inf:
                break
            # Corners were only sampled, so try the neighbours of the best, and the corner that a linear fit points to.
            errors = self.run(len(self.corners), points=self.corners, multiple=0.9 * best.distance)["error_ratio"]
            fitted = np.sign((np.argsort(np.argsort(errors)) - len(errors) / 2) @ self.corners)
            flips = 1 - 2 * np.eye(len(fitted))[np.random.default_rng(len(errors)).permutation(len(fitted))[:31]]
            first = len(self.corners)
            self.corners = np.vstack([self.corners, fitted, flips * self.corners[best.ray]])
            near = best.distance * np.linspace(0, 1, 5)
            nearer = first_failures(functools.partial(trial, first=first), len(flips) + 1, near, self.criteria)
            failures |= {
                name: Failure(x.distance, x.ray + first)
                for name, x in nearer.items()
                if x.distance < failures[name].distance
            }
            if failures["meets"] is best:
                break
        return failures

    def delays(self) -> tuple[dict[str, Failure], float]:
        """Longer delays need more memory and so a new compilation, and are tried only if shorter ones pass."""

        def trial(rays: np.ndarray, seconds: np.ndarray) -> Metrics:
            return self.run(len(rays), delay=seconds[:, None] * np.eye(self.inputs)[rays])

        failures: dict[str, Failure] = {}
        for samples in _DELAY_SAMPLES:
            self.simulation = self.with_room(samples)
            longest = samples * self.dt
            left = [name for name in self.criteria if name not in failures]
            grid = np.r_[0, np.geomspace(longest / 200, longest, 31)]
            tried = first_failures(trial, 1 if self.one_delay else self.inputs, grid, left)
            failures |= {name: x for name, x in tried.items() if x.distance < math.inf}
            settled = {"meets", "tracks", *(name for name in self.criteria if name == "meets_stable")} <= set(failures)
            if settled or 8 * samples > self.simulation.steps or 4 * samples * self.inputs > 1000:
                break
        return {name: failures.get(name, Failure()) for name in self.criteria}, longest


def find_boundaries(specification: Specification, frozen: bool, report: Callable[[], None]) -> Boundaries:
    with execution.thread_pool() as pool:
        bench = _Bench(specification, frozen, pool)
        searches = []
        for search in (lambda: bench.gains(-1), lambda: bench.gains(1), bench.multiples):
            searches.append(search())
            report()
        low, high, spread = searches
        delay, longest = bench.delays()
        report()
    reaches = {
        name: Reach(
            [math.exp(-low[name].distance), math.exp(high[name].distance)], delay[name].distance, spread[name].distance
        )
        for name in bench.criteria
    }
    cases = {}
    eye = np.eye(bench.inputs)
    for name, sign, at in (("low-gain", -1, low["meets"]), ("high-gain", 1, high["meets"])):
        if at.distance < math.inf:
            cases[name] = specification.updated({"input_gain": bench.gain * np.exp(sign * at.distance * eye[at.ray])})
    if (at := delay["meets"]).distance < math.inf:
        cases["delay"] = specification.updated(
            {"added_delay": bench.delay + at.distance * (1 if bench.one_delay else eye[at.ray])}
        )
    if (at := spread["meets"]).distance < math.inf:
        values = bench.box.values(bench.corners[[at.ray]], np.array([at.distance]))
        cases["spread"] = with_plant_values(specification, {name: x[0] for name, x in values.items()})
    return Boundaries(reaches, cases, longest, bench.simulations, bench.undecided)
