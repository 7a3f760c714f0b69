"""A guard that tells a wrong model from a disturbance by growth.

A fit cannot tell them apart: in closed loop, a sine at the input looks exactly like a plant that the controller only
just holds. But what a bounded disturbance does to a stable loop sets in no faster than a low power of the time, and
then levels off. Only an unstable loop keeps multiplying it. Errors are mean squares, and times are in radians.
"""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxirl._base.numerics import choose
from jaxirl._base.types import Array
from jaxirl._laws.guarded.guards import TRIAL, Guard, Seen, Watch

# An upset is over after the first of these times without an alarm. Past the second, a jump is a further upset.
_CALM = 10.0
_MATURE = 12.0
# A jump is a doubling of the RMS within about this time.
_JUMP = 4.0
_JUMP_TIME = 5.0
# While its age doubles, the RMS of an upset may grow by _LATE + _EARLY/age: a ramp doubles, and an onset is steeper.
_LATE = 2.5
_EARLY = 8.0
_FIRST_SAMPLES = 3
# Slow growth is lost in the noise of predictions. It shows when the error, averaged over the first time, reaches twice
# the RMS that it had in the second.
_SLOW_AVERAGE = 20.0
_SLOW_WAIT = 80.0
_SLOW_GROWTH = 4.0
# A young upset of ten times the task, which the fit predicts thirty times as well, leaves no time to watch it grow.
_RUNAWAY = 100.0
_RUNAWAY_EVIDENCE = 1000.0
# A trial goes on while it halves the error, and succeeds if it has halved the RMS. A disturbance shows in the kept
# model's residuals under any policy, so if they are within the last factor of what they were, the trial has failed.
_FALLING = 2.0
_BETTER = 4.0
_UNCHANGED = 10.0
# A trial also ends once it has been judged so often to be getting nowhere.
_STALLS = 2
# A matrix that is squared so often has run for longer than its discount lasts.
_SQUARINGS = 14


class Upset(eqx.Module):
    """The kept model's squared prediction errors since the alarm was raised.

    Attributes:
        checkpoint: the age at which `earlier` was noted. That is done whenever the age has doubled.
        lagged: the peak of a little while ago.
        is_excused: whether it took the place of a young one, as a second load does that comes soon after the first.
    """

    age: Float[Array, ""]
    peak: Float[Array, ""]
    lagged: Float[Array, ""]
    checkpoint: Float[Array, ""]
    earlier: Float[Array, ""]
    is_excused: Bool[Array, ""]

    def jumps(self, residual: Array) -> Array:
        """Whether to take this for a further upset. A young one that grows too fast gets that excuse once."""
        return jnp.where(
            self.age > _MATURE, residual > _JUMP * self.lagged, ~self.is_excused & self.outgrown_by(residual)
        )

    def outgrown_by(self, residual: Array) -> Array:
        allowed = _LATE + _EARLY / jnp.where(self.checkpoint > 0, self.checkpoint, 1)
        return (self.checkpoint > 0) & (residual > allowed**2 * self.earlier)

    def after(self, residual: Array, is_over: Array, pace: Array) -> Self:
        cut_short = (self.age <= _MATURE) & self.jumps(residual)
        age = jnp.where(is_over, 0, self.age + pace)
        peak = jnp.where(is_over, residual, jnp.maximum(self.peak, residual))
        has_doubled = (age >= 2 * self.checkpoint) & (age >= _FIRST_SAMPLES * pace)
        return dataclasses.replace(
            self,
            age=age,
            peak=peak,
            lagged=self.lagged + jnp.minimum(pace / _JUMP_TIME, 1) * (peak - self.lagged),
            checkpoint=jnp.where(is_over, 0, jnp.where(has_doubled, age, self.checkpoint)),
            earlier=jnp.where(has_doubled, peak, self.earlier),
            is_excused=jnp.where(is_over, cut_short, self.is_excused),
        )


class Drift(eqx.Module):
    """The unexpected part of the error over a long time, since it passed the alarm level, and its early peak."""

    mean: Float[Array, ""]
    age: Float[Array, ""]
    peak: Float[Array, ""]

    @property
    def creeps(self) -> Array:
        return (self.age > _SLOW_WAIT) & (self.mean > _SLOW_GROWTH * self.peak)

    def after(self, error: Array, level: Array, jumps: Array, pace: Array) -> Self:
        mean = self.mean + jnp.minimum(pace / _SLOW_AVERAGE, 1) * (error - self.mean)
        is_over = jumps | (mean < jnp.where(self.age > 0, level / 2, level))
        age = jnp.where(is_over, 0, self.age + pace)
        peak = jnp.where(is_over, mean, jnp.where(age < _SLOW_WAIT, jnp.maximum(self.peak, mean), self.peak))
        return dataclasses.replace(self, mean=mean, age=age, peak=peak)


class GrowthWatch(Watch):
    """`evidence` holds the squared prediction errors of the kept model and of the fit.

    Attributes:
        on_trial: whether the policy that is still learning is in charge.
        passed: whether it passed its trial in this sample, and so is to be kept.
        has_passed: whether any ever did.
        miss_to_beat: the kept model's residual when the trial began.
        last_judged: the error at the trial's last judgement.
        stalls: how many of its judgements found that the error had stopped falling.
    """

    on_trial: Bool[Array, ""]
    passed: Bool[Array, ""]
    has_passed: Bool[Array, ""]
    upset: Upset
    drift: Drift
    calm_for: Float[Array, ""]
    miss_to_beat: Float[Array, ""]
    last_judged: Float[Array, ""]
    stalls: Float[Array, ""]


class GrowthGuard(Guard):
    """Hands over when the error keeps growing and the learnt policy is stable on the fit. A trial that succeeds leaves
    its model and gain fixed, so that noise cannot make them drift, and they are guarded in their turn.
    """

    keeps_a_model: ClassVar[bool] = True

    def init(self) -> GrowthWatch:
        zero = jnp.zeros_like(self.pace)
        no = jnp.asarray(False)
        return GrowthWatch(
            **vars(self._start()),
            on_trial=no,
            passed=no,
            has_passed=no,
            upset=Upset(zero, zero, zero, zero, zero, no),
            drift=Drift(zero, zero, zero),
            calm_for=zero,
            miss_to_beat=zero,
            last_judged=zero,
            stalls=zero,
        )

    def is_fitting(self, watch: GrowthWatch) -> Array:
        return watch.on_trial

    def shown(self, before: GrowthWatch, after: GrowthWatch) -> dict[str, Array]:
        return super().shown(before, after) | {"on_trial": before.on_trial.astype(self.pace.dtype)}

    def update(self, watch: GrowthWatch, seen: Seen) -> GrowthWatch:
        watch = self._smoothed(watch, seen, jnp.stack([seen.kept_residual, seen.fit_residual]))
        failing = watch.error > self.alarm_level(watch)
        watch = self._followed(watch, seen, failing)
        stable = is_stable(seen.closed)
        takes_over = ~watch.on_trial & failing & self._keeps_growing(watch, seen) & stable

        error = watch.error
        residual = watch.evidence[0]
        judged = watch.on_trial & (watch.clock >= TRIAL)
        levelled = judged & ~(failing & (_FALLING * error < watch.last_judged))
        better = ~failing | ((_BETTER * error < watch.to_beat) & (_BETTER * residual < watch.miss_to_beat))
        passed = levelled & better & stable
        stalls = jnp.where(levelled, watch.stalls + 1, watch.stalls)
        ends = passed | (levelled & (residual < _UNCHANGED * watch.miss_to_beat)) | (stalls >= _STALLS)
        on_trial = (watch.on_trial | takes_over) & ~ends
        has_passed = watch.has_passed | passed

        fresh = self.init()
        upset, drift = choose(ends, (fresh.upset, fresh.drift), (watch.upset, watch.drift))
        return dataclasses.replace(
            watch,
            in_charge=on_trial | has_passed,
            on_trial=on_trial,
            passed=passed,
            has_passed=has_passed,
            stalls=jnp.where(ends, 0, stalls),
            upset=upset,
            drift=drift,
            to_beat=jnp.where(takes_over, error, watch.to_beat),
            miss_to_beat=jnp.where(takes_over, residual, watch.miss_to_beat),
            last_judged=jnp.where(takes_over | judged, error, watch.last_judged),
            clock=jnp.where(takes_over | judged, 0, watch.clock + self.pace),
        )

    def _followed(self, watch: GrowthWatch, seen: Seen, failing: Array) -> GrowthWatch:
        residual = watch.evidence[0]
        calm_for = jnp.where(failing, 0, watch.calm_for + self.pace)
        jumps = watch.upset.jumps(residual)
        is_over = jumps | (calm_for > _CALM) | ((watch.upset.age == 0) & ~failing)
        unexpected = jnp.maximum(seen.error - self.alarm**2 * watch.expected, 0)
        return dataclasses.replace(
            watch,
            calm_for=calm_for,
            upset=watch.upset.after(residual, is_over, self.pace),
            drift=watch.drift.after(unexpected, self.alarm_level(watch), jumps, self.pace),
        )

    def _keeps_growing(self, watch: GrowthWatch, seen: Seen) -> Array:
        residual, fit_residual = watch.evidence
        outgrown = watch.upset.outgrown_by(residual) & (residual > self.evidence * fit_residual)
        runs_away = (watch.error > _RUNAWAY * (1 + watch.expected)) & (residual > _RUNAWAY_EVIDENCE * fit_residual)
        is_young_and_rising = (watch.upset.age < _CALM) & (seen.error > watch.error)
        return outgrown | (runs_away & is_young_and_rising) | watch.drift.creeps


def is_stable(closed: Float[Array, "f f"]) -> Bool[Array, ""]:
    """Whether a high power of the matrix is small, which proves it."""
    power, _ = jax.lax.scan(lambda matrix, _: (matrix @ matrix, None), jax.lax.stop_gradient(closed), length=_SQUARINGS)
    return jnp.sum(power**2) < 1
