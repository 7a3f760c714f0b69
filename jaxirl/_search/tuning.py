"""Minimise a cost over uncertain plants, by gradients through the whole adaptive loop."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxirl._base.types import Array
from jaxirl._batching import tiles
from jaxirl._batching.layout import Layout
from jaxirl._loop.controller import LOOPS
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulate import guarded_roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.build import design
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._scenario.specification import Specification
from jaxirl._search import coordinates
from jaxirl._search.coordinates import Coordinates
from jaxirl._study import execution, statistics
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.layouts import choose_layout, work_per_step
from jaxirl._systems.ode import OdePlant
from jaxirl._verdict.judgement import CAUSES, judge, shortfalls
from jaxirl._verdict.metrics import Metrics, with_plant

FAILURE_COST = 10.0
# Coordinates are scaled so that a useful gradient is about the size of the cost.
_EXPLODED = 1e3
# Tuning aims at this share of each limit, so that fresh plants meet it too. Error then only breaks ties.
_AIM, _TIE_BREAK = 0.8, 0.3
_PATIENCE = 8
_SLOWINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_QUICK_WORK = 700
# A controller with so few numbers is first searched by trial: all together by these logarithms, and never further.
_FEW, _OVERALL_LEVELS, _FURTHEST = 8, (0.0, -0.7, -1.5, -3.0, -5.0, 0.7, 1.5, 3.0), 6.0


@dataclasses.dataclass(frozen=True)
class StandardCost:
    """The tracking RMSE plus a share of the whole run's, relative to the reference, plus effort."""

    transient: float = 0.1
    effort: float = 0.0

    def __call__(self, outcome: Outcome) -> Array:
        errors = outcome.tracking_rmse + self.transient * outcome.overall_rmse
        return errors / outcome.reference_rms + self.effort * outcome.effort

    def of(self, simulation: Simulation, outcome: Outcome) -> Array:
        """With what the verdict adds: the output that is worst in its own terms, and the stated requirements."""
        excess = jnp.maximum(jnp.where(outcome.bounded, shortfalls(simulation, outcome), 1) / _AIM, 1)
        usual, penalty = self(outcome), jnp.sum(jnp.log(excess))
        if simulation.requirements.stated:
            return jnp.minimum(_TIE_BREAK * usual + penalty / (1 + penalty / FAILURE_COST), FAILURE_COST)
        return jnp.minimum(usual + simulation.threshold * penalty, FAILURE_COST)


@dataclasses.dataclass(frozen=True)
class Objective:
    """One run's cost at a point, and its gradient if asked."""

    coordinates: Coordinates
    cost: Callable[[Outcome], Array]
    unrolled: int
    gradient: bool

    def __call__(self, shared: tuple[Simulation, Any, Any], run: tuple[Array, dict[str, Array]]) -> Any:
        (simulation, whitening, point), (index, plant) = shared, run

        def cost_at(point: dict[str, Array]) -> tuple[Array, Array]:
            moved = with_plant(simulation, plant).replace(self.coordinates.values(simulation, whitening, point))
            outcome = judge(moved, guarded_roll_out(moved, run=index, recording=Recording(unrolled=self.unrolled)))
            cost = self.cost.of(moved, outcome) if isinstance(self.cost, StandardCost) else self.cost(outcome)
            # A draw that is no physical plant says nothing of the settings, and costs the same for all.
            cost = jnp.where(outcome.measures["valid"], jnp.where(outcome.bounded, cost, FAILURE_COST), 0)
            return cost, outcome.bounded | ~outcome.measures["valid"]

        return jax.value_and_grad(cost_at, has_aux=True)(point) if self.gradient else cost_at(point)


@dataclasses.dataclass(frozen=True)
class Tuned:
    """Attributes:
    slowed: what the step sizes were multiplied by before the first step, to bring runs back from divergence.
    held: the loops left as they were, because moving them made gradients explode.
    """

    specification: Specification
    values: dict[str, np.ndarray]
    training_loss: list[float]
    validation_loss: list[float]
    best_step: int
    slowed: float
    exploded_share: float
    held: list[str]
    interrupted: bool


class Tuner:
    """Run indices are split three ways: test plants, then validation plants, then new ones for every step."""

    def __init__(
        self,
        specification: Specification,
        free: Sequence[str] | None,
        cost: Callable[[Outcome], Array],
        risk: float | None,
        steps: int,
        batch: int | None,
        test_runs: int,
    ) -> None:
        self.specification, self.risk, self.steps, self.test_runs = specification, risk, steps, test_runs
        nominal = make_cell(specification, 1).simulation
        self.layout = dataclasses.replace(choose_layout(nominal), tiles=1)
        if isinstance(nominal.plant, OdePlant) and self.layout.lanes:  # Gradients go through Diffrax's own loop.
            self.layout = Layout(0, self.layout.tile)
        self.batch = batch or (128 if self.layout.lanes and work_per_step(nominal) <= _QUICK_WORK else 32)
        self.validation = range(test_runs, test_runs + 4 * self.batch)
        self.cell = self.given = make_cell(specification, self.validation.stop + steps * self.batch)
        self.kind = kind_of(specification.settings)
        self.coordinates = Coordinates.of(nominal, coordinates.free_names(self.kind, nominal, free))
        self._values = jax.jit(self.coordinates.values)
        self.objective = Objective(self.coordinates, cost, self.layout.unrolled, gradient=False)
        self.whitening = coordinates.whitening(self.cell.simulation, _typical_data(self.cell))

    def _weights(self, costs: np.ndarray) -> np.ndarray:
        if self.risk is None:
            return np.full(len(costs), 1 / len(costs))
        return statistics.tail_weights(len(costs), self.risk)[np.argsort(np.argsort(costs))]

    def _evaluate(self, pool: Any, point: Any, runs: range, gradient: bool, start: Simulation | None = None) -> Any:
        objective = dataclasses.replace(self.objective, gradient=gradient)
        shared = (start or self.cell.simulation, self.whitening, point)
        on_cpu = jax.default_backend() == "cpu"
        layout = (
            self.layout
            if on_cpu
            else dataclasses.replace(choose_layout(self.cell.simulation, runs=len(runs)), passes=0)
        )
        return tiles.submit(pool, objective, layout, shared, self.cell.runs(runs.start, runs.stop))()

    def _validate(self, pool: Any, point: Any, start: Simulation | None = None) -> tuple[float, int]:
        runs = self.validation
        costs, bounded = self._evaluate(pool, point, runs, gradient=False, start=start)
        if self.cell.simulation.requirements.stable:
            # Eigenvalues have no gradient here, so stability acts through which steps are kept.
            start = start or self.cell.simulation
            moved = start.replace(jax.device_get(self._values(start, self.whitening, point)))
            stable = execution.start(pool, Cell(moved, self.cell.sampler), runs.start, runs.stop, stability=True)()
            costs = costs + (~stable["meets_stable"] & (stable["cause"] != CAUSES.index("invalid plant")))
        return float(self._weights(costs) @ costs), int(bounded.sum())

    def _gradient(self, pool: Any, point: Any, step: int) -> tuple[float, Any, float]:
        first = self.validation.stop + step * self.batch
        (costs, _), gradients = self._evaluate(pool, point, range(first, first + self.batch), gradient=True)
        with np.errstate(all="ignore"):
            norms = np.sqrt(sum(np.sum(g.reshape(len(g), -1).astype(float) ** 2, axis=1) for g in gradients.values()))
            exploded = ~(norms <= _EXPLODED * np.abs(costs))
            # One run near instability can outweigh all the rest, so each is clipped to the batch's typical size.
            sound = norms[~exploded & (norms > 0)]
            clip = np.minimum(1, 10 * np.median(sound) / norms) if len(sound) else 0 * norms
        weights = self._weights(costs)
        used = np.where(exploded, 0, weights * np.nan_to_num(clip)) / (weights @ np.abs(costs) or 1)
        total = {name: np.tensordot(used[used > 0], g[used > 0], 1).astype(g.dtype) for name, g in gradients.items()}
        return float(weights @ costs), total, float(exploded.mean())

    def _chaotic_loop(self, pool: Any, point: Any, step: int, held: list[str]) -> str | None:
        """The loop whose return to its start calms the gradients, if there is one."""
        calm = (
            loop
            for loop in self.given.simulation.controller.learners
            if loop not in held and self._gradient(pool, _reset(point, [loop]), step)[2] == 0
        )
        return next(calm, None)

    def _slow_down(self, pool: Any, origin: Any) -> tuple[float, tuple[float, int]]:
        """A diverged run has no gradient, so if many diverge, start from the step sizes that keep the most bounded.

        Returns their factor, and how that start validates.
        """
        given, learners = self.given.simulation, self.given.simulation.controller.learners
        rates = {
            name: given.parameters()[name]
            for name, (low, high) in self.coordinates.bounds
            if low == 0 and high < math.inf and name.split(".")[1] in learners[name.split(".")[0]].law.bounds
        }
        checked = {1.0: self._validate(pool, origin)}
        if not rates or checked[1.0][1] > len(self.validation) / 2:
            return 1.0, checked[1.0]

        def slower(factor: float) -> Simulation:
            return given.replace({name: factor * rate for name, rate in rates.items()})

        checked |= {factor: self._validate(pool, origin, slower(factor)) for factor in _SLOWINGS}
        most = max(bounded for _, bounded in checked.values())
        factor = next(factor for factor, (_, bounded) in checked.items() if bounded >= 0.98 * most)
        cell = Cell(slower(factor), self.given.sampler)
        self.cell, self.whitening = cell, coordinates.whitening(cell.simulation, _typical_data(cell))
        return factor, checked[factor]

    def _by_trial(self, pool: Any, origin: Any, must_bound: int) -> tuple[Any, float]:
        """The best point that a simplex search finds, and its loss.

        A few gains often lie along a narrow valley, or start where every run diverges, and gradients cross neither.
        """
        import scipy.optimize

        flat, unflatten = ravel_pytree(origin)

        def point(vector: np.ndarray) -> Any:
            return jax.device_get(unflatten(jnp.asarray(vector, flat.dtype)))

        def loss(vector: np.ndarray) -> float:
            found, bounded = self._validate(pool, point(vector))
            return found if bounded >= must_bound and np.abs(vector).max() <= _FURTHEST else 2 * FAILURE_COST + found

        start = min((np.full(len(flat), level) for level in _OVERALL_LEVELS), key=loss)
        options = {"initial_simplex": start + 0.7 * np.eye(len(flat) + 1, len(flat), -1), "fatol": 1e-4, "xatol": 0.02}
        found = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options | {"maxfev": self.steps})
        return point(found.x), float(found.fun)

    def optimise(self, rate: float, report: Callable[[int, float], None]) -> Tuned:
        import optax  # Slow to import, and only needed here.

        # Gradients are relative to the loss, so this leaves alone whatever hardly matters.
        adam = optax.scale_by_adam(eps=0.01)
        update = jax.jit(adam.update)
        point = best = origin = self.coordinates.origin(self.cell.simulation)
        training: list[float] = []
        validation: list[float] = []
        exploded: list[float] = []
        held: list[str] = []
        best_step, stale, slowed, interrupted = 0, 0, 1.0, False
        with jax.enable_x64(True), execution.thread_pool() as pool:
            try:
                slowed, (loss, must_bound) = self._slow_down(pool, origin)
                state = adam.init(point)
                validation.append(loss)
                few = sum(x.size for x in origin.values()) <= _FEW and not self.cell.simulation.controller.learners
                if few and (tried := self._by_trial(pool, origin, must_bound))[1] < loss * (1 - 1e-9):
                    point, best, best_step = tried[0], tried[0], 1
                    training, validation, must_bound = [loss], [loss, tried[1]], self._validate(pool, best)[1]
                for step in range(len(training), self.steps if must_bound else 0):
                    loss, gradient, share = self._gradient(pool, point, step)
                    # Weights that satisfy a Bellman equation exactly can turn chaotic when moved at all.
                    if share and exploded[:1] == [0] and (loop := self._chaotic_loop(pool, point, step, held)):
                        held.append(loop)
                        point, state, best, best_step = _reset(point, held), adam.init(point), origin, 0
                        loss, gradient, share = self._gradient(pool, point, step)
                    direction, state = update(_reset(gradient, held), state)
                    point = {name: point[name] - rate * np.asarray(direction[name]) for name in point}
                    checked, bounded = self._validate(pool, point)
                    training, validation, exploded = [*training, loss], [*validation, checked], [*exploded, share]
                    stale += 1
                    if checked < validation[best_step] * (1 - 1e-9) and bounded >= must_bound:
                        best, best_step, stale = point, step + 1, 0
                    elif stale >= _PATIENCE:
                        point, state, rate, stale = best, adam.init(point), rate / 2, 0
                    report(step + 1, validation[best_step])
            except KeyboardInterrupt:
                interrupted = True
            moved = jax.device_get(self._values(self.cell.simulation, self.whitening, best))
        start = self.cell.simulation.parameters()
        values = {name: moved[name] if best_step and name.split(".")[0] not in held else start[name] for name in moved}
        share = float(np.mean(exploded)) if exploded else 0.0
        return Tuned(self._written(values), values, training, validation, best_step, slowed, share, held, interrupted)

    def _written(self, values: dict[str, np.ndarray]) -> Specification:
        """Automatic choices are written out too: tuned weights mean nothing under other ones."""
        simulation = self.cell.simulation
        keys = self.kind.tunable(simulation)
        tuned = self.kind.tuned_settings(simulation.controller) | {keys[name]: value for name, value in values.items()}
        choices = dict(design(self.specification).choices)
        if simulation.controller.refined(1) is not None:
            del choices["simulation.dt"]  # A continuous controller stays one, and its new gains may need another.
        return self.specification.updated(choices | tuned)

    def assess(self, tuned: Specification) -> dict[str, Metrics]:
        """Before, after, and after with learning off, on plants that tuning never saw."""
        after = Cell(make_cell(tuned, 1).simulation, self.cell.sampler)
        still = dataclasses.replace(after.simulation, controller=after.simulation.controller.frozen())
        cells = {"before": self.given, "tuned": after, "tuned, frozen": Cell(still, self.cell.sampler)}
        if still.controller is after.simulation.controller:
            del cells["tuned, frozen"]
        counted = np.any([cell.differing(self.test_runs) for cell in cells.values()], axis=0)
        runs = int(np.flatnonzero(counted)[-1]) + 1
        stability = bool(after.simulation.requirements.stable)
        with execution.thread_pool() as pool:
            found = {name: execution.start(pool, cell, 0, runs, stability=stability)() for name, cell in cells.items()}
        physical = counted[:runs] & (found["before"]["cause"] != CAUSES.index("invalid plant"))
        kept = physical if physical.any() else counted[:runs]
        return {name: {metric: x[kept] for metric, x in metrics.items()} for name, metrics in found.items()}


def _reset(point: dict[str, np.ndarray], loops: list[str]) -> dict[str, np.ndarray]:
    return {name: 0 * value if name.split(".")[0] in loops else value for name, value in point.items()}


def _typical_data(cell: Cell) -> dict[str, np.ndarray]:
    """Each loop's features and actions on one drawn plant: on the nominal one an observer may see nothing."""
    if not cell.simulation.controller.learners:
        return {}
    simulation = cell.of_run(0)
    recording = Recording(tuple(f"{loop}_data" for loop in LOOPS))
    with jax.enable_x64(True):
        outcome = jax.device_get(jax.jit(roll_out)(simulation, np.asarray(0), recording))
    usable = simulation.steps if outcome.bounded else max(int(outcome.bounded_samples) // 4, 1)
    return {loop: np.nan_to_num(outcome.signals[f"{loop}_data"][:usable]) for loop in LOOPS}
