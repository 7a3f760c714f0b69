"""When the guarded law's learnt policy takes over.

Errors are mean squares of scaled outputs, and times are in radians of the bandwidth.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from jaxirl._base.types import Array

# How long errors are averaged, how long an expected error is remembered, the length of a trial of the learnt policy,
# and the rest after a failed one.
_AVERAGE = 2.0
_MEMORY = 10.0
TRIAL = 40.0
_REST = 5.0
# Noise alone crosses the alarm level sooner or later, so a policy that has proved itself is allowed this many times it.
_EXCUSED = 4.0


class Seen(NamedTuple):
    """What one sample showed.

    Attributes:
        expected: the error that the designed controller has on the desired model.
        evidence: how much the fit changes the model's predictions, and the variance of that change.
        fit_residual, kept_residual: the errors of prediction of the fit, and of the model that was last trusted.
        closed: the fitted model under the learnt policy.
    """

    error: Float[Array, ""]
    expected: Float[Array, ""]
    evidence: Float[Array, " 2"]
    fit_residual: Float[Array, ""]
    kept_residual: Float[Array, ""]
    closed: Float[Array, "f f"]


class Watch(eqx.Module):
    """What a guard remembers.

    Attributes:
        in_charge: whether a learnt policy is.
        expected: the recent peak of the expected error.
        evidence: a recent mean of two numbers whose ratio speaks for the fit.
        to_beat: the error when the learnt policy's present trial began.
        clock: the time since then, or since it ended.
    """

    in_charge: Bool[Array, ""]
    error: Float[Array, ""]
    expected: Float[Array, ""]
    evidence: Float[Array, " 2"]
    to_beat: Float[Array, ""]
    clock: Float[Array, ""]


class Guard(eqx.Module):
    """Decides when the learnt policy takes over.

    Attributes:
        alarm: how many times the expected RMS error calls for attention.
        evidence: the ratio by which the fit must be favoured.
        floor: the RMS error that is always expected.
        pace: radians of the bandwidth in a sample.
    """

    alarm: Float[Array, ""]
    evidence: Float[Array, ""]
    floor: Float[Array, ""]
    pace: Float[Array, ""]

    keeps_a_model: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self) -> PyTree: ...

    @abc.abstractmethod
    def update(self, watch: PyTree, seen: Seen) -> PyTree: ...

    def is_fitting(self, watch: PyTree) -> Array:
        """Whether the policy that still follows the fit is in charge."""
        return watch.in_charge

    def alarm_level(self, watch: Watch) -> Array:
        return self.alarm**2 * (watch.expected + self.floor**2)

    def shown(self, before: PyTree, after: PyTree) -> dict[str, Array]:
        return {
            "in_charge": before.in_charge.astype(self.pace.dtype),
            "watched_error": jnp.sqrt(after.error + 1e-30),
            "alarm_level": self.alarm_level(after) ** 0.5,
            "evidence": after.evidence[0] / (after.evidence[1] + 1e-30),
        }

    def _start(self) -> Watch:
        zero = jnp.zeros_like(self.pace)
        return Watch(jnp.asarray(False), zero, zero, jnp.zeros(2, zero.dtype), zero, zero + _REST)

    def _averaged(self, old: Array, new: Array, time: float = _AVERAGE) -> Array:
        return old + jnp.minimum(self.pace / time, 1) * (new - old)

    def _smoothed(self, watch: PyTree, seen: Seen, evidence: Array) -> PyTree:
        return dataclasses.replace(
            watch,
            error=self._averaged(watch.error, seen.error),
            evidence=self._averaged(watch.evidence, evidence),
            expected=jnp.maximum(watch.expected * jnp.exp(-2 * self.pace / _MEMORY), seen.expected),
        )


class AlarmWatch(Watch):
    """What `AlarmGuard` also remembers.

    Attributes:
        proven: whether the policy in charge has held the plant through a trial.
        failing_for: how long the error has stayed over the alarm level.
    """

    proven: Bool[Array, ""]
    failing_for: Float[Array, ""]


class AlarmGuard(Guard):
    """Hands over when the error is large and the fit is sure. It takes a disturbance for a wrong model.

    It is the guard of the second edition of the rules, under which earlier results and controllers go on.
    """

    def init(self) -> AlarmWatch:
        return AlarmWatch(**vars(self._start()), proven=jnp.asarray(False), failing_for=jnp.zeros_like(self.pace))

    def update(self, watch: AlarmWatch, seen: Seen) -> AlarmWatch:
        watch = self._smoothed(watch, seen, seen.evidence)
        error = watch.error
        level = self.alarm_level(watch)
        failing = error > level
        convinced = watch.evidence[0] > self.evidence * watch.evidence[1]
        inexcusable = failing & (~watch.proven | (error > _EXCUSED**2 * level))
        lasting = watch.failing_for >= TRIAL
        takes_over = ~watch.in_charge & (inexcusable | lasting) & convinced & (watch.clock >= _REST)
        judged = watch.in_charge & (watch.clock >= TRIAL)
        dismissed = judged & inexcusable & (error > watch.to_beat)
        # The designed controller's first trial is spent on the step, where a large error is expected.
        passed = ~failing & (judged | (watch.clock >= 2 * TRIAL))
        no_limit = jnp.finfo(error.dtype).max  # Exported code rejects a sample that makes the state infinite.
        return dataclasses.replace(
            watch,
            in_charge=(watch.in_charge | takes_over) & ~dismissed,
            to_beat=jnp.where(takes_over | judged, jnp.where(failing, error, no_limit), watch.to_beat),
            clock=jnp.where(takes_over | judged, 0, watch.clock + self.pace),
            proven=(watch.proven | passed) & ~takes_over & ~dismissed,
            failing_for=jnp.where(failing, watch.failing_for + self.pace, 0),
        )
