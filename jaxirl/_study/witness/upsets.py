"""Confirm stability and margins: perturb the simulated loop as far as is required, and see a small upset die away."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import numpy as np

from jaxirl._base.numerics import in_precision
from jaxirl._engine import running
from jaxirl._loop.requirements import Requirements
from jaxirl._loop.simulation import Simulation
from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import MarginRequirement, Perturbation
from jaxirl._scenario.labels import Labels
from jaxirl._study.layouts import tile_size
from jaxirl._study.witness import twins
from jaxirl._study.witness.envelopes import NOISE, Envelopes, keeps_growing
from jaxirl._study.witness.subjects import Doubt, Subjects
from jaxirl._study.witness.twins import CHUNK, SECTIONS, Progress, Trial
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.smoothness import SECANT_SHARE

# The shares of a required margin that are tried. A loop that only just has it would take for ever to settle with all of
# it, and the smaller shares find a loop that is lost at one value and stable again at a larger one.
_SHARES = (0.32, 0.63, 0.95)
# The size of an upset as a share of each signal's. It must be small for a loop that is not linear, and yet stand out
# from the error of a solver.
_LINEAR_UPSET = 1.0
_SMALL_UPSET = 1e-5
_SOLVED_UPSET = 1e-3
# Motion is only numerical noise under these shares of a signal's level: a thousand roundings, or a solver's tolerance.
_ROUNDING = 2e-13
_SOLVER_ERROR = 1e-8
# A trial that is not decided sooner lasts so many runs, and so many of the slowest time constants.
_RUNS = 32
_TIME_CONSTANTS = 16
# What is cut off a response for its spectrum may change the sensitivity by this much.
_TAIL = 1e-3
# Its end is judged over so many samples, since an oscillation may be passing through zero in the last.
_ENDING = 64


class _Attempt(NamedTuple):
    """What one trial is for.

    Attributes:
        condition: its place in `FinalLoop.conditions`.
        point: where the loop is perturbed, or, if it is not, the only point that is upset. None upsets all.
    """

    row: int
    condition: int
    key: str
    point: int | None = None
    perturbation: Perturbation | None = None

    @property
    def is_recorded(self) -> bool:
        return self.point is not None and self.perturbation is None


def upset_shares(simulation: Simulation, loop: FinalLoop, learning: bool = False) -> list[float]:
    """The sizes of upset to try. A larger one finds the gain that a rounding or a dead band hides from a small one."""
    is_linear = loop.is_linear and not (simulation.controller.wiring.limits.active or learning)
    share = _SOLVED_UPSET if simulation.plant.has_solver else _LINEAR_UPSET if is_linear else _SMALL_UPSET
    return [share] if loop.is_linear else [share, SECANT_SHARE]


def _upset_and_noise(simulation: Simulation, loop: FinalLoop, share: float) -> tuple[np.ndarray, np.ndarray]:
    """For each input and output, the size of the upset that it is given, and of motion that is only numerical."""
    assert simulation.yardstick is not None
    wiring = simulation.controller.wiring
    has_solver = simulation.plant.has_solver
    upset = share * np.asarray(simulation.yardstick.signal_sizes, float)
    levels = np.zeros(len(upset))
    levels[: wiring.model.inputs] = np.nanmax(np.abs(loop.world.u[:, : wiring.model.inputs]), axis=0)
    levels[wiring.model.inputs + np.array(wiring.tracked)] = np.abs(loop.reference).max(axis=0)
    return upset, np.fmax(NOISE * upset, (_SOLVER_ERROR if has_solver else _ROUNDING) * levels)


class UpsetTrials:
    """The trials of the final loops of some runs, with their learning stopped or going on."""

    def __init__(
        self, subjects: Subjects, loop: FinalLoop, labels: Labels, learning: bool = False, share: float | None = None
    ) -> None:
        """`share` is the size of the upset, by default the first of `upset_shares`."""
        share = share or upset_shares(subjects.simulation, loop, learning)[0]
        self.upset_words = (
            f"an upset of {share:.0%} of the signals' sizes" if share == SECANT_SHARE else "a small upset"
        )
        self.learning = learning
        self.subjects = subjects
        self.loop = loop
        simulation = subjects.simulation
        wiring = simulation.controller.wiring
        self.m = wiring.model.inputs
        p = wiring.model.outputs
        self.labels = [*labels.at("inputs", range(self.m)), *labels.at("outputs", range(p))]
        is_single = self.m == p == 1  # Its measurement is then the same point as its input.
        self.points = self.m + (p if simulation.requirements.at_measurements and not is_single else 0)
        self.watched = [*range(self.m), *(self.m + output for output in wiring.tracked)]
        self.upset, self.noise = _upset_and_noise(simulation, loop, share)
        self.fading = twins.fading_for(simulation.steps)
        self.required = simulation.requirements.of_kind(MarginRequirement)

    def doubts(self, pool: Executor, met: Mapping[str, np.ndarray], time_constants: np.ndarray) -> list[Doubt]:
        """`met` says for each run whether the analysis has it as stable, and as meeting each margin."""
        attempts = list(self._attempts(met))
        if not attempts:
            return []
        died, responses = self._simulated(pool, attempts, np.nan_to_num(time_constants))
        doubts = [
            Doubt(x.row, x.key, self._words(x)) for x, has_died in zip(attempts, died, strict=True) if not has_died
        ]
        for row, condition in dict.fromkeys((x.row, x.condition) for x in attempts if x.is_recorded):
            own = [i for i, x in enumerate(attempts) if x.is_recorded and (x.row, x.condition) == (row, condition)]
            if died[own].all():
                doubts += self._of_response(row, met, [responses[i] for i in own])
        return doubts

    def _attempts(self, met: Mapping[str, np.ndarray]) -> Iterator[_Attempt]:
        for row in np.flatnonzero(met[Stable.key]).tolist():
            required = [each for each in self.required if met[each.key][row]]
            for condition in range(len(self.loop.conditions)):
                yield _Attempt(row, condition, Stable.key)
                if any(each.uses_response for each in required):
                    yield from (_Attempt(row, condition, Stable.key, point) for point in range(self.points))
                for each in required:
                    for perturbation in (x for share in _SHARES for x in each.perturbations(share)):
                        yield from (_Attempt(row, condition, each.key, x, perturbation) for x in range(self.points))

    def _words(self, attempt: _Attempt) -> str:
        text = f"in simulation {self.upset_words} does not die away"
        if attempt.perturbation is not None and attempt.point is not None:
            text += f" with {attempt.perturbation.words} at {self.labels[attempt.point].name}"
        return text + self.loop.conditions[attempt.condition].when

    def _started(self, attempts: list[_Attempt]) -> tuple[Trial, Progress]:
        count = len(attempts)
        rows = np.array([x.row for x in attempts])
        conditions = np.array([x.condition for x in attempts])
        ends = [(each.sample, each.reference, each.world) for each in self.loop.conditions]
        samples, references, worlds = jax.tree.map(lambda *each: np.stack(each)[conditions, rows], *ends)
        factors = np.ones((count, len(self.upset)), complex)
        delayed = np.zeros(factors.shape)
        delays = np.zeros(count)
        # Unequal weights, so that the upset reaches every mode of a loop with equal axes too.
        upsets = np.tile(self.upset / np.sqrt(1 + np.arange(len(self.upset))), (count, 1))
        for number, (_, _, _, point, perturbation) in enumerate(attempts):
            if perturbation is not None:
                factors[number, point] = perturbation.factor
                delayed[number, point] = 1
                delays[number] = perturbation.delay / self.subjects.dt
            elif point is not None:
                upsets[number] = np.where(np.arange(len(self.upset)) == point, self.upset, 0)
        trial = Trial(
            self.subjects.take(rows).values,
            samples,
            references,
            factors.real,
            factors.imag if factors.imag.any() else None,
            delayed,
            np.array([*map(twins.all_pass_chain, delays)]) if delays.any() else None,
            upsets,
            np.full(count, self.fading),
        )
        copies = jax.tree.map(lambda x: np.repeat(x[:, None], 2 if trial.imaginary is None else 3, axis=1), worlds)
        return in_precision(
            (trial, Progress(copies, samples + 1, np.ones(count), np.zeros((count, 2, SECTIONS)))), "float64"
        )

    @functools.cached_property
    def _shared(self) -> Simulation:
        """Without what the step does not need, so that other requirements and durations share its compilation."""
        simulation = self.subjects.lasting(CHUNK).simulation
        return in_precision(dataclasses.replace(simulation, requirements=Requirements(), yardstick=None), "float64")

    def _chunk(self, pool: Executor, state: tuple[Trial, Progress]) -> tuple[tuple[Trial, Progress], np.ndarray]:
        tile = tile_size(self._shared, len(state[0].held_at))
        progress, deviations = running.submit(pool, twins.GoOn(self.learning), self._shared, state, tile).wait()
        return (state[0], progress), deviations

    def _most_chunks(self, time_constant: float) -> int:
        wanted = max(_RUNS * self.subjects.simulation.steps, _TIME_CONSTANTS * time_constant)
        return max(math.ceil(min(wanted, self.subjects.most_steps / 2) / CHUNK), 4)

    def growing(self, pool: Executor, rows: np.ndarray) -> list[Doubt]:
        """For runs whose stability is not decided: those in which an upset keeps growing, in a hidden state too."""
        conditions = range(len(self.loop.conditions))
        attempts = [_Attempt(row, condition, Stable.key) for row in rows.tolist() for condition in conditions]
        state = self._started(attempts)
        envelopes = Envelopes(len(attempts), (self.noise / self.upset)[self.watched])
        quarters = []
        for _ in range(4):
            for _ in range(self._most_chunks(0) // 4):
                state, deviations = self._chunk(pool, state)
                envelopes.add(np.arange(len(attempts)), deviations[:, :, self.watched] / self.upset[self.watched])
            quarters.append(state[1].worlds.x)
        x = np.array(quarters)
        apart = x[:, :, 1] - x[:, :, 0]
        # A state that a hidden integrator makes ramp moves equally far in each quarter.
        error = _SOLVER_ERROR if self.subjects.simulation.plant.has_solver else _ROUNDING
        noise = error * np.abs(x[1]).max(axis=1) + NOISE * np.abs(apart[1]).max(axis=1, keepdims=True)
        grows = envelopes.keep_growing() | keeps_growing(np.abs(np.diff(apart, axis=0)), noise)
        return [
            Doubt(
                each.row,
                Stable.key,
                f"in simulation a small upset keeps growing{self.loop.conditions[each.condition].when}",
            )
            for each, is_growing in zip(attempts, grows, strict=True)
            if is_growing
        ]

    def _simulated(
        self, pool: Executor, attempts: list[_Attempt], time_constants: np.ndarray
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Whether the upset of each attempt died away, and the whole responses of those that are recorded."""
        steps = self.subjects.simulation.steps
        state = self._started(attempts)
        slowest = time_constants[[x.row for x in attempts]]
        last = self._most_chunks(slowest.max())
        # The loop as it is goes on until its slowest pole has settled, however small the upset has become.
        is_plain = np.array([x.perturbation is None for x in attempts])
        earliest = np.maximum(steps, np.where(is_plain, _TIME_CONSTANTS / 2 * slowest, 0)) / CHUNK

        envelopes = Envelopes(len(attempts), (self.noise / self.upset)[self.watched])
        recorded: dict[int, list[np.ndarray]] = {i: [] for i, x in enumerate(attempts) if x.is_recorded}
        died = np.zeros(len(attempts), bool)
        going = np.arange(len(attempts))
        check = 2
        for chunks in range(1, last + 1):
            state, deviations = self._chunk(pool, state)
            envelopes.add(going, deviations[:, :, self.watched] / self.upset[self.watched])
            for place in np.flatnonzero(np.isin(going, list(recorded))):
                recorded[going[place]].append(deviations[place, :, : self.points].copy())
            if chunks < min(check, last):
                continue
            check = math.ceil(1.25 * chunks)
            gone, lost = envelopes.outcomes(chunks == last)
            gone &= (chunks >= earliest) | (chunks == last)
            for number in np.intersect1d(going, list(recorded)) if chunks < last else ():
                gone[number] &= self._tail(recorded[number][-1], chunks * CHUNK) <= _TAIL
            died[going] = gone[going]
            is_open = ~(gone | lost)[going]
            if not len(going := going[is_open]):
                break
            state = jax.tree.map(lambda x: x[is_open], state)  # noqa: B023
        return died, {number: np.concatenate(parts) for number, parts in recorded.items()}

    def _of_response(self, row: int, met: Mapping[str, np.ndarray], responses: list[np.ndarray]) -> Iterator[Doubt]:
        """From the response at all points to an upset at each one in turn."""
        S = self._sensitivity(responses)
        m = self.m
        among_inputs = S[:, :m, :m]
        gain = self.subjects.simulation.imperfections.input_gain
        if gain is not None and np.all(gain):  # The plant's input lies after it.
            among_inputs = among_inputs * gain[:, None] / gain
        for each in self.required:
            if each.uses_response and met[each.key][row]:
                value = each.of_response(among_inputs, S[:, m:, m:])
                if not _SHARES[-1] * each.ratio(np.asarray(value)) <= 1:
                    yield Doubt(row, each.key, f"the simulated response to {self.upset_words} gives {value:.4g}")

    def _tail(self, response: np.ndarray, length: int) -> float:
        """About what the part of a response after so many samples would add to the sensitivity, given its end."""
        return float(np.abs(response[-_ENDING:] / self.upset[: self.points]).max() * length * (1 - self.fading))

    def _sensitivity(self, responses: list[np.ndarray]) -> np.ndarray:
        """S at equal steps of frequency, by Fourier transform.

        A response that had not ended in the longest trial is first faded out. That takes S on a circle a little larger
        than the unit one, where no peak can be higher.
        """
        length = max(map(len, responses))
        padded = [np.pad(each, ((0, length - len(each)), (0, 0))) for each in responses]
        shares = np.stack(padded, axis=2) / self.upset[: self.points]
        tail = max(self._tail(each, length) for each in padded)
        window = max(tail / _TAIL, 1) ** (-np.arange(length) / length)
        size = 2 * length
        pulse = np.fft.rfft(window * self.fading ** np.arange(length), size)
        return np.eye(self.points) + np.fft.rfft(shares * window[:, None, None], size, axis=0) / pulse[:, None, None]
