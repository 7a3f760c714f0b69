"""The designed controller, with a learnt policy that takes over only while the measurements favour it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxirl._base.numerics import choose, pick
from jaxirl._base.types import Array
from jaxirl._laws.guarded.guards import Guard, Seen, Watch
from jaxirl._laws.guarded.identification import Belief, Identifier
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._laws.three_loops.step import ControllerState, Overruled
from jaxirl._loop.protocol import Policy
from jaxirl._loop.stepper import Action


class Kept(eqx.Module):
    """The model that was last trusted, at first the desired one. It learns nothing, and its errors show the upsets."""

    theta: Float[Array, " k"]
    gain: Float[Array, "m f"]
    belief: Belief


class Learnt(eqx.Module):
    """The fit, the watch, the designed controller's shadow on the desired model, and the model that is trusted."""

    belief: Belief
    watch: Watch
    shadow: ControllerState
    shadow_state: Float[Array, " n"]
    kept: Kept | None


class Estimate(eqx.Module):
    """Of [state; load] at the next sample, and of the state at the last."""

    predicted: Float[Array, " z"]
    last_state: Float[Array, " n"]


class GuardedState(ControllerState):
    weights: Learnt
    estimate: Float[Array, " z"]
    last_state: Float[Array, " n"]
    kept_estimate: Estimate | None


class GuardedStep(ThreeLoops):
    """The designed controller runs throughout, and is overruled while a learnt policy is in charge.

    Attributes:
        still: whether learning and the watch stand still, which leaves a linear controller.
    """

    identifier: Identifier = eqx.field(kw_only=True)
    guard: Guard = eqx.field(kw_only=True)
    input_scale: Float[Array, " m"] = eqx.field(kw_only=True)
    output_scale: Float[Array, " p"] = eqx.field(kw_only=True)
    first_state: Float[Array, " n"] = eqx.field(kw_only=True)
    still: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> int:
        return super().work + sum(self.identifier.directions.shape[1:]) ** 2

    @property
    def order(self) -> int:
        return super().order + 4 * len(self.first_state)

    def held(self) -> Policy:
        return dataclasses.replace(self, stopping=None, still=True).with_learners(
            lambda _, learner: dataclasses.replace(learner, probing=None)
        )

    def init(self, key: Array) -> GuardedState:
        designed = super().init(key)
        belief = self.identifier.init()
        start = Estimate(jnp.concatenate([self.first_state, jnp.zeros_like(self.input_scale)]), self.first_state)
        kept = kept_estimate = None
        if self.guard.keeps_a_model:
            no_gain = jnp.zeros((len(self.input_scale), len(belief.value)), belief.value.dtype)
            kept = Kept(belief.theta, no_gain, self.identifier.without_correction(belief))
            kept_estimate = start
        learnt = Learnt(belief, self.guard.init(), designed, self.first_state, kept)
        return GuardedState(
            **vars(designed),
            weights=learnt,
            estimate=start.predicted,
            last_state=start.last_state,
            kept_estimate=kept_estimate,
        )

    def control(
        self, state: PyTree, y: Array, reference: Array, sample: Array, overruled: Overruled = None
    ) -> tuple[GuardedState, Action]:
        learnt = state.weights
        fit = self.identifier
        n = len(self.first_state)
        watch = learnt.watch
        kept = learnt.kept
        error = self._error(reference, y)
        measured = y / self.output_scale
        size = jnp.zeros_like(watch.error) if self.still else watch.error

        # Each policy changes the input from the last one applied, so that taking over causes no bump.
        belief, estimate = fit.correct(learnt.belief, state.estimate, measured, size)
        belief, gain, closed = fit.improve(learnt.belief if self.still else belief)
        change = gain @ jnp.concatenate([estimate[:n] - state.last_state, error])
        if kept is not None:
            trusted = fit.fixed_at(kept.theta)
            kept_belief, kept_estimate = trusted.correct(kept.belief, state.kept_estimate.predicted, measured, size)
            kept_change = kept.gain @ jnp.concatenate([kept_estimate[:n] - state.kept_estimate.last_state, error])
            change = jnp.where(watch.on_trial, change, kept_change)
        plain = ControllerState(state.loops, state.signals, state.quiet_samples)
        proposed = state.signals.u + self.input_scale * change
        designed, action = super().control(plain, y, reference, sample, (watch.in_charge, proposed))

        applied = action.u / self.input_scale
        belief, predicted, evidence = fit.predict(belief, estimate, applied)
        after = GuardedState(
            **vars(designed), weights=learnt, estimate=predicted, last_state=estimate[:n], kept_estimate=None
        )
        if kept is not None:
            kept_belief, kept_predicted, _ = trusted.predict(kept_belief, kept_estimate, applied)
            after = dataclasses.replace(after, kept_estimate=Estimate(kept_predicted, kept_estimate[:n]))
        if self.still:
            return self._only_in_charge(after), action

        shadow, shadow_state, expected = self._expect(learnt, reference, sample)
        foreseen = state.estimate, state.estimate if kept is None else state.kept_estimate.predicted
        fit_residual, kept_residual = (jnp.sum((measured - fit.C @ each[:n]) ** 2) for each in foreseen)
        watched = self.guard.update(
            watch, Seen(jnp.sum(error**2), expected, evidence, fit_residual, kept_residual, closed)
        )
        if kept is not None:
            challenger = Kept(belief.theta, gain, fit.without_correction(belief)), Estimate(predicted, estimate[:n])
            kept, kept_estimate = choose(
                watched.passed, challenger, (Kept(kept.theta, kept.gain, kept_belief), after.kept_estimate)
            )
            after = dataclasses.replace(after, kept_estimate=kept_estimate)
            belief = fit.inflated(belief, watched.on_trial & ~watch.on_trial)
        after = dataclasses.replace(after, weights=Learnt(belief, watched, shadow, shadow_state, kept))
        shown = {name: x[None] for name, x in self.guard.shown(watch, watched).items()}
        return after, Action(action.u, action.estimate, {**action.signals, **shown})

    def _expect(self, learnt: Learnt, reference: Array, sample: Array) -> tuple[ControllerState, Array, Array]:
        """The designed controller on the desired model shows what squared error is to be expected of this reference."""
        y = self.output_scale * (self.identifier.C @ learnt.shadow_state)
        shadow, action = super().control(learnt.shadow, y, reference, sample)
        moved = self.identifier.dynamics @ jnp.concatenate([learnt.shadow_state, action.u / self.input_scale])
        return shadow, moved, jnp.sum(self._error(reference, y) ** 2)

    def _error(self, reference: Array, y: Array) -> Array:
        return (reference - pick(y, self.wiring.tracked)) / pick(self.output_scale, self.wiring.tracked)

    def _only_in_charge(self, state: GuardedState) -> GuardedState:
        """Without the states of the policies that only look on, whose poles are not the loop's."""
        watch = state.weights.watch
        fitting = self.guard.is_fitting(watch)

        def idle(tree: PyTree, when: Array) -> PyTree:
            return jax.tree.map(lambda x: jnp.where(when, 0, x), tree)

        loops = {name: dataclasses.replace(x, last=idle(x.last, watch.in_charge)) for name, x in state.loops.items()}
        signals = dataclasses.replace(idle(state.signals, watch.in_charge), u=state.signals.u)
        estimate, last_state = idle((state.estimate, state.last_state), ~fitting)
        kept = idle(state.kept_estimate, ~watch.in_charge | fitting)
        return dataclasses.replace(
            state, loops=loops, signals=signals, estimate=estimate, last_state=last_state, kept_estimate=kept
        )
