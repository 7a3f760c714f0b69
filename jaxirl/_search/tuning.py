"""Minimise a cost over uncertain plants, by gradients through the whole adaptive loop."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxirl._assembly.design import design_of
from jaxirl._base.types import Array
from jaxirl._engine import running
from jaxirl._loop.differentiable import differentiable_roll_out
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.tuning import Named
from jaxirl._requirements.protocol import MarginRequirement, needs_final_loop
from jaxirl._scenario.specification import Specification
from jaxirl._search.coordinates import Coordinates
from jaxirl._study import execution, statistics
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.layouts import tile_size, work_per_step
from jaxirl._verdict.cause import is_physical
from jaxirl._verdict.judgement import Judged, judge, shortfalls
from jaxirl._verdict.metrics import Measure, Metrics, for_the_engine, with_plant
from jaxirl._verdict.outcome import Outcome
from jaxirl._verdict.stability import is_stable

FAILURE_COST = 10.0
# Coordinates are scaled so that a useful gradient is about the size of the cost.
_EXPLODED = 1e3
# Tuning aims at this share of each limit, so that fresh plants meet it too. Error then only breaks ties.
_AIM = 0.8
_TIE_BREAK = 0.3
# Margins differ less between plants than a transient does, so their aim is nearer and a miss weighs more.
_MARGIN_AIM = 0.95
_MARGIN_WEIGHT = 4
# After so many steps without a gain, the rate is halved.
_PATIENCE = 8
_SLOWINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
# A step of up to so many numbers is quick enough for the larger batch.
_QUICK_WORK = 700
# A controller with so few numbers is first searched by trial: all together by these logarithms, and never further.
_FEW = 8
_OVERALL_LEVELS = (0.0, -0.7, -1.5, -3.0, -5.0, 0.7, 1.5, 3.0)
_FURTHEST = 6.0


@dataclasses.dataclass(frozen=True)
class StandardCost:
    """The tracking RMSE plus a share of the whole run's, relative to the reference, plus effort."""

    transient: float = 0.1
    effort: float = 0.0

    def __call__(self, outcome: Outcome) -> Array:
        errors = outcome.tracking_rmse + self.transient * outcome.overall_rmse
        return errors / outcome.reference_rms + self.effort * outcome.effort

    def of(self, simulation: Simulation, judged: Judged) -> Array:
        """With what the verdict adds: the output that is worst in its own terms, and the stated requirements."""
        excess = jnp.maximum(jnp.where(judged.trace.bounded, shortfalls(simulation, judged), 1) / _AIM, 1)
        usual = self(judged.outcome())
        penalty = jnp.sum(jnp.log(excess))
        if simulation.requirements.stated:
            return jnp.minimum(_TIE_BREAK * usual + penalty / (1 + penalty / FAILURE_COST), FAILURE_COST)
        return jnp.minimum(usual + simulation.threshold * penalty, FAILURE_COST)


@dataclasses.dataclass(frozen=True)
class Objective:
    """One run's cost at a point, and its gradient if asked."""

    coordinates: Coordinates
    cost: Callable[[Outcome], Array]

    gradient: bool

    def __call__(self, shared: tuple[Simulation, PyTree, Named], run: tuple[Array, dict[str, Array]]) -> PyTree:
        simulation, basis, point = shared
        index, plant = run

        def cost_at(point: dict[str, Array]) -> tuple[Array, Array]:
            moved = for_the_engine(with_plant(simulation, plant)).replace(
                self.coordinates.values(simulation, basis, point)
            )
            trace = differentiable_roll_out(
                moved, run=index, recording=Recording(transients=not isinstance(self.cost, StandardCost))
            )
            judged = judge(moved, trace)
            cost = self.cost.of(moved, judged) if isinstance(self.cost, StandardCost) else self.cost(judged.outcome())
            # A draw that is no physical plant says nothing of the settings, and costs the same for all.
            cost = jnp.where(trace.valid, jnp.where(trace.bounded, cost, FAILURE_COST), 0)
            return cost, trace.bounded | ~trace.valid

        return jax.value_and_grad(cost_at, has_aux=True)(point) if self.gradient else cost_at(point)


@dataclasses.dataclass(frozen=True)
class Tuned:
    """What tuning came to.

    Attributes:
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

    @property
    def improved(self) -> bool:
        return self.best_step > 0 or self.slowed < 1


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
        self.specification = specification
        self.risk = risk
        self.steps = steps
        self.test_runs = test_runs
        nominal = make_cell(specification, 1).simulation
        self.batch = batch or (128 if not nominal.plant.has_solver and work_per_step(nominal) <= _QUICK_WORK else 32)
        self.validation = range(test_runs, test_runs + 4 * self.batch)
        self.cell = self.given = make_cell(specification, self.validation.stop + steps * self.batch)
        self.coordinates = Coordinates.of(nominal.controller, free)

        self.objective = Objective(self.coordinates, cost, gradient=False)
        self.basis = _basis(self.cell)

    def _weights(self, costs: np.ndarray) -> np.ndarray:
        if self.risk is None:
            return np.full(len(costs), 1 / len(costs))
        return statistics.tail_weights(len(costs), self.risk)[np.argsort(np.argsort(costs))]

    def _evaluate(
        self, pool: Executor, point: Named, runs: range, gradient: bool, start: Simulation | None = None
    ) -> PyTree:
        objective = dataclasses.replace(self.objective, gradient=gradient)
        shared = (start or self.cell.simulation, self.basis, point)
        tile = tile_size(self.cell.simulation, len(runs))
        return running.submit(pool, objective, shared, self.cell.runs(runs.start, runs.stop), tile).wait()

    def _validate(self, pool: Executor, point: Named, start: Simulation | None = None) -> tuple[float, int]:
        runs = self.validation
        costs, bounded = self._evaluate(pool, point, runs, gradient=False, start=start)
        if needs_final_loop(self.cell.simulation.requirements):
            # Eigenvalues have no gradient here, so stability and margins act through which steps are kept.
            start = start or self.cell.simulation
            moved = start.replace(running.once(self.coordinates.values, start, self.basis, point)[0])
            cell = Cell(moved, self.cell.sampler)
            metrics = execution.start(pool, cell, runs.start, runs.stop, Measure(stability=True)).wait()
            penalty = (~is_stable(metrics["stability"])).astype(float)
            for each in moved.requirements.of_kind(MarginRequirement):
                excess = np.fmax(each.shortfall(metrics[each.key]) / _MARGIN_AIM, 1)
                penalty += _MARGIN_WEIGHT * np.log(excess)
            costs = costs + np.where(is_physical(metrics["cause"]), penalty, 0)
        return float(self._weights(costs) @ costs), int(bounded.sum())

    def _gradient(self, pool: Executor, point: Named, step: int) -> tuple[float, Named, float]:
        first = self.validation.stop + step * self.batch
        (costs, _), gradients = self._evaluate(pool, point, range(first, first + self.batch), gradient=True)
        with np.errstate(all="ignore"):
            norms = np.sqrt(sum(np.sum(g.reshape(len(g), -1).astype(float) ** 2, axis=1) for g in gradients.values()))
            exploded = ~(norms <= _EXPLODED * np.abs(costs))
            # One run near instability can outweigh all the rest, so each is clipped to the batch's typical size.
            usual = norms[~exploded & (norms > 0)]
            clip = np.minimum(1, 10 * np.median(usual) / norms) if len(usual) else 0 * norms
        weights = self._weights(costs)
        used = np.where(exploded, 0, weights * np.nan_to_num(clip)) / (weights @ np.abs(costs) or 1)
        total = {name: np.tensordot(used[used > 0], g[used > 0], 1).astype(g.dtype) for name, g in gradients.items()}
        return float(weights @ costs), total, float(exploded.mean())

    def _chaotic_loop(self, pool: Executor, point: Named, step: int, held: list[str]) -> str | None:
        """The loop whose return to its start calms the gradients, if there is one."""
        calm = (
            loop
            for loop in self.given.simulation.controller.loops
            if loop not in held and self._gradient(pool, self.coordinates.reset(point, [loop]), step)[2] == 0
        )
        return next(calm, None)

    def _slow_down(self, pool: Executor, origin: Named) -> tuple[float, tuple[float, int]]:
        """A diverged run has no gradient, so if many diverge, start from the step sizes that keep the most bounded.

        Returns their factor, and how that start validates.
        """
        given = self.given.simulation
        rates = {name: given.parameters()[name] for name, each in self.coordinates.free if each.is_step_size}
        checked = {1.0: self._validate(pool, origin)}
        if not rates or checked[1.0][1] > len(self.validation) / 2:
            return 1.0, checked[1.0]

        def slower(factor: float) -> Simulation:
            return given.replace({name: factor * rate for name, rate in rates.items()})

        checked |= {factor: self._validate(pool, origin, slower(factor)) for factor in _SLOWINGS}
        most = max(bounded for _, bounded in checked.values())
        factor = next(factor for factor, (_, bounded) in checked.items() if bounded >= 0.98 * most)
        cell = Cell(slower(factor), self.given.sampler)
        self.cell = cell
        self.basis = _basis(cell)
        return factor, checked[factor]

    def _by_trial(self, pool: Executor, origin: Named, must_bound: int) -> tuple[Named, float]:
        """The best point that a simplex search finds, and its loss.

        A few gains often lie along a narrow valley, or start where every run diverges, and gradients cross neither.
        """
        import scipy.optimize

        flat, unflatten = ravel_pytree(origin)

        def point(vector: np.ndarray) -> Named:
            return jax.device_get(unflatten(jnp.asarray(vector, flat.dtype)))

        def loss(vector: np.ndarray) -> float:
            metrics, bounded = self._validate(pool, point(vector))
            return (
                metrics if bounded >= must_bound and np.abs(vector).max() <= _FURTHEST else 2 * FAILURE_COST + metrics
            )

        start = min((np.full(len(flat), level) for level in _OVERALL_LEVELS), key=loss)
        options = {"initial_simplex": start + 0.7 * np.eye(len(flat) + 1, len(flat), -1), "fatol": 1e-4, "xatol": 0.02}
        metrics = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options | {"maxfev": self.steps})
        return point(metrics.x), float(metrics.fun)

    def optimise(self, rate: float, report: Callable[[int, float], None]) -> Tuned:
        import optax  # Slow to import, and only needed here.

        # Gradients are relative to the loss, so this leaves alone whatever hardly matters.
        adam = optax.scale_by_adam(eps=0.01)
        update = jax.jit(jax.numpy_dtype_promotion("standard")(adam.update))  # Optax raises a real to a whole power.
        point = best = origin = self.coordinates.origin(self.cell.simulation)
        training: list[float] = []
        validation: list[float] = []
        exploded: list[float] = []
        held: list[str] = []
        best_step = 0
        stale = 0
        slowed = 1.0
        interrupted = False
        with jax.enable_x64(True), execution.thread_pool() as pool:
            try:
                slowed, (loss, must_bound) = self._slow_down(pool, origin)
                state = adam.init(point)
                validation.append(loss)
                few = sum(x.size for x in origin.values()) <= _FEW and not self.cell.simulation.controller.loops
                if few and (tried := self._by_trial(pool, origin, must_bound))[1] < loss * (1 - 1e-9):
                    point = tried[0]
                    best = tried[0]
                    best_step = 1
                    training = [loss]
                    validation = [loss, tried[1]]
                    must_bound = self._validate(pool, best)[1]
                for step in range(len(training), self.steps if must_bound else 0):
                    loss, gradient, share = self._gradient(pool, point, step)
                    # Weights that satisfy a Bellman equation exactly can turn chaotic when moved at all.
                    if share and exploded[:1] == [0] and (loop := self._chaotic_loop(pool, point, step, held)):
                        held.append(loop)
                        point = self.coordinates.reset(point, held)
                        state = adam.init(point)
                        best = origin
                        best_step = 0
                        loss, gradient, share = self._gradient(pool, point, step)
                    direction, state = update(self.coordinates.reset(gradient, held), state)
                    point = {name: point[name] - rate * np.asarray(direction[name]) for name in point}
                    checked, bounded = self._validate(pool, point)
                    training = [*training, loss]
                    validation = [*validation, checked]
                    exploded = [*exploded, share]
                    stale += 1
                    if checked < validation[best_step] * (1 - 1e-9) and bounded >= must_bound:
                        best = point
                        best_step = step + 1
                        stale = 0
                    elif stale >= _PATIENCE:
                        point = best
                        state = adam.init(point)
                        rate /= 2
                        stale = 0
                    report(step + 1, validation[best_step])
            except KeyboardInterrupt:
                interrupted = True
            moved, _ = running.once(self.coordinates.values, self.cell.simulation, self.basis, best)
        start = self.cell.simulation.parameters()
        kept = {name: moved if best_step and each.loop not in held else start for name, each in self.coordinates.free}
        values = {name: kept[name][name] for name in moved}
        share = float(np.mean(exploded)) if exploded else 0.0
        return Tuned(self._written(values), values, training, validation, best_step, slowed, share, held, interrupted)

    def _written(self, values: dict[str, np.ndarray]) -> Specification:
        """Automatic choices are written out too: tuned weights mean nothing under other ones."""
        simulation = self.cell.simulation
        tuned = simulation.controller.tuned_settings() | {
            each.key: values[name] for name, each in self.coordinates.free
        }
        choices = dict(design_of(self.specification).choices)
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
        stability = needs_final_loop(after.simulation.requirements)
        with execution.thread_pool() as pool:
            assessed = {
                name: execution.start(pool, cell, 0, runs, Measure(stability=stability)).wait()
                for name, cell in cells.items()
            }
        physical = counted[:runs] & (is_physical(assessed["before"]["cause"]))
        kept = physical if physical.any() else counted[:runs]
        return {name: {metric: x[kept] for metric, x in metrics.items()} for name, metrics in assessed.items()}


def _basis(cell: Cell) -> PyTree:
    """From each loop's features and actions on one drawn plant: on the nominal one an observer may see nothing."""
    policy = cell.simulation.controller
    if not policy.loops:
        return policy.tuning_basis({})
    recording = Recording(tuple(f"{loop}_data" for loop in policy.loops))
    trace, _ = running.once(roll_out, for_the_engine(cell.of_run(0)), np.asarray(0), recording)
    usable = cell.simulation.steps if trace.bounded else max(int(trace.bounded_samples) // 4, 1)
    return policy.tuning_basis({loop: np.nan_to_num(trace.signals[f"{loop}_data"][:usable]) for loop in policy.loops})
