"""Search the uncertainty box for the plant that does worst: sample it, try its corners, then climb."""

import contextlib
import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._assembly.variants import with_plant_values
from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, Plain
from jaxirl._engine import running
from jaxirl._loop.differentiable import differentiable_roll_out
from jaxirl._loop.roll_out import Recording
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.tuning import Named
from jaxirl._requirements.protocol import needs_final_loop, of_the_loop_alone
from jaxirl._scenario.specification import Specification
from jaxirl._search.box import Box
from jaxirl._study import execution
from jaxirl._study.cell import make_cell
from jaxirl._study.grid import Batch
from jaxirl._verdict.cause import is_physical, was_simulated
from jaxirl._verdict.judgement import judge, shortfalls
from jaxirl._verdict.metrics import Measure, Metrics, for_the_engine, with_plant
from jaxirl._verdict.stability import is_stable

# The share of the steps that only sample, and how many plants are climbed from at once.
_SAMPLED_SHARE = 0.3
_CLIMBERS = 2
# After this share of the steps, the second share of all simulations goes to L-BFGS-B.
_POLISHED_AFTER = 0.65
_POLISHED_SHARE = 0.2
# A score that no bounded run reaches.
_DIVERGED = 1e4


@dataclasses.dataclass(frozen=True)
class Worst:
    """The worst plant that was found.

    Attributes:
        position: of each uncertain entry in its range, from −1 to 1.
        sensitivity: the mean size of the change of log error from mid-range to the edge, where the search climbed.
        history: the tracking RMSE of the worst plant so far, after each step.
        metrics: of the worst plant.
    """

    specification: Specification
    values: dict[str, np.ndarray]
    tracking_rmse: float
    nominal_rmse: float
    position: dict[str, float]
    sensitivity: dict[str, float]
    history: list[float]
    simulations: int
    metrics: Plain


def _slope(simulation: Simulation, values: dict[str, Array]) -> Named:
    def log_error(values: dict[str, Array]) -> Array:
        moved = for_the_engine(with_plant(simulation, values))
        trace = differentiable_roll_out(moved, run=jnp.zeros((), int), recording=Recording())
        # Where the final error is rounding alone, the transient shows the way towards instability.
        error = trace.tracking_rmse + 1e-10 * trace.overall_rmse
        if moved.requirements.stated and not of_the_loop_alone(moved.requirements):
            error = jnp.max(shortfalls(moved, judge(moved, trace)))
        return jnp.log(jnp.where(trace.bounded, error, 1) + 1e-30)

    return jax.grad(log_error)(values)


def _badness(simulation: Simulation, metrics: Metrics) -> np.ndarray:
    """Divergence is worst of all, and the sooner the worse. A draw that is no physical plant says nothing."""
    stated = simulation.requirements.stated
    score = np.log(metrics["shortfall" if stated else "tracking_rmse"].astype(float) + 1e-300)
    if needs_final_loop(simulation.requirements):
        growth = np.nan_to_num(np.clip(simulation.steps * np.log(metrics["spectral_radius"] + 1e-300), -1e6, 1e3))
        if stated == ["stable"]:
            score = growth
        else:
            score = np.where(is_stable(metrics["stability"]), score, np.maximum(score, 0) + np.maximum(growth, 0))
    score = np.where(metrics["bounded"], score, _DIVERGED * (1 + 1 / (1 + metrics["failure_time"])))
    return np.where(was_simulated(metrics["cause"]), score, -np.inf)


def _standing(metrics: Metrics) -> np.ndarray:
    """Whatever its score, a plant that misses a requirement is worse than one not decided, and that than a pass."""
    standing = np.select([metrics["meets"], metrics["undecided"]], [0, 1], 2)
    return np.where(~is_physical(metrics["cause"]), -1, standing)


class _Search:
    """Every plant tried so far. Where a run is random, its seed is searched too."""

    def __init__(self, specification: Specification, pool: Executor) -> None:
        self.cell = make_cell(specification, 1)
        self.pool = pool
        self.simulation = self.cell.simulation
        self.box = Box(self.cell)
        if not self.box.labels:
            raise InputError("uncertainty: nothing is uncertain, so there is no box to search. Give a spread above 0.")
        self.generator = np.random.default_rng(specification.settings.simulation.seed)
        self.points = np.zeros((0, len(self.box.labels)))
        self.seeds = np.zeros(0, np.int64)
        self.scores = np.zeros(0)
        self.metrics: list[Plain] = []
        self.standings = np.zeros(0, int)
        self.gradients: dict[int, np.ndarray] = {}

    def ranked(self) -> np.ndarray:
        """The worst first."""
        return np.lexsort((-self.scores, -self.standings))

    def attempt(self, points: np.ndarray, seeds: np.ndarray | None = None, values: Named | None = None) -> None:
        if seeds is None:
            seeds = self.simulation.seed + (
                len(self.seeds) + np.arange(len(points)) if self.cell.is_random else np.zeros(len(points), int)
            )
        batch = Batch.of(
            self.simulation, np.zeros(len(points), int), values or self.box.values(points), {"seed": seeds}
        )
        stability = needs_final_loop(self.simulation.requirements)
        metrics = execution.start_batch(self.pool, batch, Measure(stability=stability)).wait()
        self.points = np.vstack([self.points, points])
        self.seeds = np.r_[self.seeds, seeds]
        self.scores = np.r_[self.scores, _badness(self.simulation, metrics)]
        self.standings = np.r_[self.standings, _standing(metrics)]
        self.metrics += [{name: x[i].item() for name, x in metrics.items()} for i in range(len(points))]

    @property
    def simulations(self) -> int:
        return len(self.scores) + len(self.gradients)

    def differentiate(self, chosen: np.ndarray) -> None:
        if new := [int(i) for i in chosen if i not in self.gradients]:
            values = self.box.values(self.points[new])
            gradients = running.submit(self.pool, _slope, self.simulation, values, _CLIMBERS).wait()
            self.gradients |= dict(zip(new, self.box.gradients_in_box(values, gradients), strict=True))

    def climb(self, budget: int) -> None:
        """From the worst plants along their gradients, and by moving a few entries to an end or anywhere."""
        ranked = self.ranked()
        before = self.simulations
        fresh = [i for i in ranked[: 4 * _CLIMBERS] if i not in self.gradients][: min(_CLIMBERS, budget // 5)]
        self.differentiate(np.array(fresh))
        moves = []
        for i in fresh:
            slope = self.gradients[i] / (np.abs(self.gradients[i]).max() or 1)
            moves += [(i, self.points[i] + step) for step in (2 * np.sign(slope), 4 * slope, slope, 0.2 * slope)]
        moves = [(i, np.clip(point, -1, 1)) for i, point in moves]
        moves = [(i, point) for i, point in moves if not np.any(np.all(self.points == point, axis=1))]
        count = budget - (self.simulations - before) - len(moves)
        size = len(self.box.labels)
        parents = ranked[np.minimum(self.generator.geometric(0.4, count) - 1, len(ranked) - 1)]
        rates = np.geomspace(1 / size, max(0.3, 1 / size), count)[:, None]
        chance = self.generator.random((count, size))
        chosen = (chance < rates) | (chance == chance.min(axis=1, keepdims=True, initial=1))
        old = self.points[parents]
        inside = self.generator.uniform(-1, 1, (count, size))
        mutated = np.where(chosen, np.where(self.generator.random((count, 1)) < 0.6, -np.sign(old), inside), old)
        seeds = self.seeds[[*(i for i, _ in moves), *parents]]
        if self.cell.is_random:  # A third try the same plant under other noise.
            mutated[::3] = old[::3]
            seeds[len(moves) :: 3] = self.generator.integers(2**31, size=len(old[::3]))
        self.attempt(np.vstack([*(point for _, point in moves), mutated]), seeds)

    def polish(self, budget: int) -> None:
        """From the worst plant by L-BFGS-B, which follows a narrow ridge where steps along the gradient overshoot."""
        from scipy import optimize  # Slow to import.

        worst = self.ranked()[0]
        limit = self.simulations + budget

        def goodness(point: np.ndarray) -> tuple[float, np.ndarray]:
            if self.simulations + 2 > limit:
                raise StopIteration
            self.attempt(point[None], self.seeds[[worst]])
            if not abs(self.scores[-1]) < _DIVERGED:
                raise StopIteration
            latest = len(self.scores) - 1
            self.differentiate(np.array([latest]))
            return -self.scores[latest], -self.gradients[latest]

        bounds = optimize.Bounds(-1, 1)
        options = {"ftol": 0, "gtol": 0, "maxls": 4}
        with contextlib.suppress(StopIteration):
            optimize.minimize(goodness, self.points[worst], jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def search(specification: Specification, starts: int, steps: int, report: Callable[[int, float], None]) -> Worst:
    with jax.enable_x64(True), execution.thread_pool() as pool:
        searcher = _Search(specification, pool)
        sampling = max(round(_SAMPLED_SHARE * steps), 1)
        size = len(searcher.box.labels)
        count = sampling * starts
        corners = searcher.box.corners(2 * (count - 1) // 3, searcher.generator)
        points = np.vstack(
            [np.zeros((1, size)), corners, searcher.generator.uniform(-1, 1, (count - 1 - len(corners), size))]
        )
        multiples = np.minimum(np.arange(count), 1)  # The first is the nominal plant.
        searcher.attempt(points, values=searcher.box.values(points, multiples))
        history: list[float] = []
        for step in range(sampling, steps + 1):
            history.append(searcher.metrics[searcher.ranked()[0]]["tracking_rmse"])
            report(step, history[-1])
            if step == steps or searcher.scores.max() >= _DIVERGED:
                break
            if step == round(_POLISHED_AFTER * steps):
                searcher.polish(round(_POLISHED_SHARE * steps * starts))
            if (unspent := (step + 1) * starts - searcher.simulations) > 0:
                searcher.climb(unspent)
        simulations = searcher.simulations
        worst = int(searcher.ranked()[0])
        if not searcher.gradients:
            searcher.differentiate(
                np.argsort(-np.where(searcher.scores < _DIVERGED, searcher.scores, -np.inf))[:_CLIMBERS]
            )

    values = {
        name: x[0] for name, x in searcher.box.values(searcher.points[[worst]], np.array([min(worst, 1)])).items()
    }
    sizes = dict(zip(searcher.box.labels, np.abs(list(searcher.gradients.values())).mean(axis=0).tolist(), strict=True))
    seed = {"simulation.seed": int(searcher.seeds[worst])} if searcher.cell.is_random else {}
    return Worst(
        with_plant_values(specification, values).updated(seed),
        searcher.simulation.plant.values() | values,
        history[-1],
        searcher.metrics[0]["tracking_rmse"],
        dict(zip(searcher.box.labels, searcher.box.positions(searcher.points)[worst].tolist(), strict=True)),
        dict(sorted(sizes.items(), key=lambda item: -item[1])),
        history,
        simulations,
        searcher.metrics[worst],
    )
