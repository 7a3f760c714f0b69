"""The designed controller, with a learnt policy that takes over only while the measurements favour it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._learning.identification import Belief, Identifier
from jaxirl._loop.controller import Controller, ControllerState
from jaxirl._loop.protocol import Action, Policy

# In radians of the bandwidth: how long errors are averaged, how long an expected error is remembered, the length of
# a trial of the learnt policy, and the rest after a failed one.
_AVERAGE, _MEMORY, _TRIAL, _REST = 2.0, 10.0, 40.0, 5.0
# Noise alone crosses the alarm level sooner or later, so a policy that has proved itself is allowed this many times it.
_EXCUSED = 4.0


class Watch(eqx.Module):
    """Errors are mean squares of the scaled tracked outputs.

    Attributes:
        expected: the recent peak of the error that the designed controller has on the desired model.
        evidence: how much the fit changes the model's predictions, and how much it is in doubt.
        to_beat: the error when the learnt policy's present trial began.
        clock: the radians since then, or since the learnt policy was dismissed.
        proven: whether the policy in charge has held the plant through a trial.
        failing_for: the radians for which the error has stayed over the alarm level.
    """

    in_charge: Bool[Array, ""]
    error: Float[Array, ""]
    expected: Float[Array, ""]
    evidence: Float[Array, " 2"]
    to_beat: Float[Array, ""]
    clock: Float[Array, ""]
    proven: Bool[Array, ""]
    failing_for: Float[Array, ""]


class Learnt(eqx.Module):
    belief: Belief
    watch: Watch
    shadow: ControllerState
    shadow_state: Float[Array, " n"]


class GuardedState(ControllerState):
    weights: Learnt
    estimate: Float[Array, " z"]
    last_state: Float[Array, " n"]


class Guarded(Controller):
    """Attributes:
    alarm: how many times the expected RMS error calls for a change.
    evidence: how many times its own doubt the fit's correction must be.
    floor: the RMS error that is always expected.
    pace: radians of the bandwidth in a sample.
    still: whether learning and the watch stand still, which leaves a linear controller.
    """

    identifier: Identifier = eqx.field(kw_only=True)
    input_scale: Float[Array, " m"] = eqx.field(kw_only=True)
    output_scale: Float[Array, " p"] = eqx.field(kw_only=True)
    first_state: Float[Array, " n"] = eqx.field(kw_only=True)
    alarm: Float[Array, ""] = eqx.field(kw_only=True)
    evidence: Float[Array, ""] = eqx.field(kw_only=True)
    floor: Float[Array, ""] = eqx.field(kw_only=True)
    pace: Float[Array, ""] = eqx.field(kw_only=True)
    still: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> int:
        return super().work + sum(self.identifier.directions.shape[1:]) ** 2

    @property
    def order(self) -> int:
        return super().order + 2 * len(self.first_state)

    @property
    def unrolls(self) -> bool:
        return False

    def frozen(self) -> Any:
        return Controller(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(Controller)}
        ).frozen()

    def held(self) -> Policy:
        return dataclasses.replace(self, **self.frozen().learners, stopping=None, still=True)

    def init(self, key: Array) -> GuardedState:
        designed, zero = super().init(key), jnp.zeros_like(self.pace)
        no = jnp.asarray(False)
        watch = Watch(no, zero, zero, jnp.zeros(2, zero.dtype), zero, zero + _REST, no, zero)
        learnt = Learnt(self.identifier.init(), watch, super().init(key), self.first_state)
        estimate = jnp.concatenate([self.first_state, jnp.zeros_like(self.input_scale)])
        return GuardedState(**vars(designed), weights=learnt, estimate=estimate, last_state=self.first_state)

    def control(
        self, state: Any, y: Array, reference: Array, sample: Array, overruled: Any = None
    ) -> tuple[Any, Action]:
        learnt, fit, n = state.weights, self.identifier, len(self.first_state)
        error = self._error(reference, y)
        size = jnp.zeros_like(self.pace) if self.still else learnt.watch.error
        belief, estimate = fit.correct(learnt.belief, state.estimate, y / self.output_scale, size)
        belief, gain = fit.improve(learnt.belief if self.still else belief)
        # A change of input from the last one applied, so that taking over causes no bump.
        proposed = state.signals.u + self.input_scale * (
            gain @ jnp.concatenate([estimate[:n] - state.last_state, error])
        )
        plain = ControllerState(state.loops, state.signals, state.quiet_samples)
        designed, action = super().control(plain, y, reference, sample, (learnt.watch.in_charge, proposed))
        belief, predicted, evidence = fit.predict(belief, estimate, action.u / self.input_scale)
        if self.still:
            return self._only_in_charge(
                GuardedState(**vars(designed), weights=learnt, estimate=predicted, last_state=estimate[:n])
            ), action

        # The designed controller on the desired model shows what error is to be expected of this reference.
        shadow_y = self.output_scale * (fit.C @ learnt.shadow_state)
        shadow, shadow_action = super().control(learnt.shadow, shadow_y, reference, sample)
        shadow_state = fit.dynamics @ jnp.concatenate([learnt.shadow_state, shadow_action.u / self.input_scale])
        watch = self._watch(learnt.watch, jnp.sum(error**2), jnp.sum(self._error(reference, shadow_y) ** 2), evidence)
        shown = {"in_charge": learnt.watch.in_charge.astype(size.dtype), "watched_error": jnp.sqrt(watch.error + 1e-30)}
        shown |= {
            "alarm_level": self._alarm_level(watch) ** 0.5,
            "evidence": watch.evidence[0] / (watch.evidence[1] + 1e-30),
        }
        after = GuardedState(
            **vars(designed),
            weights=Learnt(belief, watch, shadow, shadow_state),
            estimate=predicted,
            last_state=estimate[:n],
        )
        return after, Action(action.u, action.estimate, action.signals | {name: x[None] for name, x in shown.items()})

    def _error(self, reference: Array, y: Array) -> Array:
        return (reference - pick(y, self.wiring.tracked)) / pick(self.output_scale, self.wiring.tracked)

    def _alarm_level(self, watch: Watch) -> Array:
        return self.alarm**2 * (watch.expected + self.floor**2)

    def _watch(self, watch: Watch, error: Array, expected: Array, evidence: Array) -> Watch:
        """Hand over when the loop does worse than designed and the fit explains why. Take back after a bad trial."""
        rate = jnp.minimum(self.pace / _AVERAGE, 1)
        error, evidence = (
            watch.error + rate * (error - watch.error),
            watch.evidence + rate * (evidence - watch.evidence),
        )
        expected = jnp.maximum(watch.expected * jnp.exp(-2 * self.pace / _MEMORY), expected)
        watch = dataclasses.replace(watch, error=error, expected=expected, evidence=evidence)
        failing, convinced = error > self._alarm_level(watch), evidence[0] > self.evidence * evidence[1]
        inexcusable = failing & (~watch.proven | (error > _EXCUSED**2 * self._alarm_level(watch)))
        lasting = watch.failing_for >= _TRIAL
        takes_over = ~watch.in_charge & (inexcusable | lasting) & convinced & (watch.clock >= _REST)
        judged = watch.in_charge & (watch.clock >= _TRIAL)
        dismissed = judged & inexcusable & (error > watch.to_beat)
        # The designed controller's first trial is spent on the step, where a large error is expected.
        passed = ~failing & (judged | (watch.clock >= 2 * _TRIAL))
        return dataclasses.replace(
            watch,
            in_charge=(watch.in_charge | takes_over) & ~dismissed,
            to_beat=jnp.where(takes_over | judged, jnp.where(failing, error, jnp.inf), watch.to_beat),
            clock=jnp.where(takes_over | judged, 0, watch.clock + self.pace),
            proven=(watch.proven | passed) & ~takes_over & ~dismissed,
            failing_for=jnp.where(failing, watch.failing_for + self.pace, 0),
        )

    def _only_in_charge(self, state: GuardedState) -> GuardedState:
        """Without the states of the policy that only looks on, whose poles are not the loop's."""
        learnt = state.weights.watch.in_charge

        def idle(tree: Any, when: Array) -> Any:
            return jax.tree.map(lambda x: jnp.where(when, 0, x), tree)

        loops = {name: dataclasses.replace(loop, last=idle(loop.last, learnt)) for name, loop in state.loops.items()}
        signals = dataclasses.replace(idle(state.signals, learnt), u=state.signals.u)
        estimate, last_state = idle((state.estimate, state.last_state), ~learnt)
        return dataclasses.replace(state, loops=loops, signals=signals, estimate=estimate, last_state=last_state)
