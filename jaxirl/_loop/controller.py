"""The observer-based controller of arXiv 2308.09872: three learners round one desired model."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxirl._base import random
from jaxirl._base.numerics import choose, pick
from jaxirl._base.random import Stream
from jaxirl._base.types import Array
from jaxirl._learning.features import Features
from jaxirl._learning.law import Frozen, Weights
from jaxirl._learning.learner import Learner
from jaxirl._loop.protocol import Action, Policy

LOOPS = ("observer", "closed_loop", "model_following")
# Whether another policy is in charge, and its input.
Overruled = tuple[Array, Array] | None


class Experience(eqx.Module):
    """The features of the last sample, and the action taken on them."""

    features: Float[Array, " f"]
    action: Float[Array, " m"]


class LoopState(eqx.Module):
    weights: Weights
    memory: Any
    last: Experience
    key: Array


class Signals(eqx.Module):
    """The controller's own signals, as the last sample left them."""

    model_state: Float[Array, " n"]
    u: Float[Array, " m"]
    model_input: Float[Array, " m"]
    u_observer: Float[Array, " m"]
    u_following: Float[Array, " m"]
    y: Float[Array, " p"]
    estimate: Float[Array, " p"]
    model_experience: Experience | None


class ControllerState(eqx.Module):
    loops: dict[str, LoopState]
    signals: Signals
    quiet_samples: Int[Array, ""]


class Stopping(eqx.Module):
    """Algorithm 1's last step: stop once no critic has moved by `tolerance` for `patience` samples."""

    tolerance: Float[Array, ""]
    patience: Int[Array, ""]


class Controller(Policy):
    """u = μ_Cl + u_Mf on the plant, and u + u_Ob on the desired model.

    Attributes:
        total: the loops that learn from the total input of the system they drive, and not from their own part.
    """

    observer: Learner
    closed_loop: Learner
    model_following: Learner
    total: frozenset[str] = eqx.field(static=True)
    stopping: Stopping | None = None

    @property
    def learners(self) -> dict[str, Learner]:
        return {name: getattr(self, name) for name in LOOPS}

    @property
    def work(self) -> int:
        return super().work + sum(len(learner.critic) ** 2 for learner in self.learners.values())

    @property
    def order(self) -> int:
        return super().order + sum(learner.layout.size for learner in self.learners.values())

    @property
    def unrolls(self) -> bool:
        return all(learner.law._unrolls for learner in self.learners.values())

    @property
    def is_random(self) -> bool:
        sources: list[Any] = [
            (x.weight_spread, x.probing and x.probing.amplitude, x.random_start) for x in self.learners.values()
        ]
        return any(np.any(width) for widths in sources for width in widths)

    def frozen(self) -> Self:
        if all(isinstance(x.law, Frozen) and x.probing is None for x in self.learners.values()):
            return self
        loops: dict[str, Any] = {
            name: dataclasses.replace(learner, law=Frozen(), probing=None) for name, learner in self.learners.items()
        }
        return dataclasses.replace(self, **loops, stopping=None)

    def packed(self, state: ControllerState) -> ControllerState:
        return _with_weights(
            state, {name: x.law._packed(state.loops[name].weights) for name, x in self.learners.items()}
        )

    def unpacked(self, state: ControllerState) -> ControllerState:
        return _with_weights(state, {name: loop.weights.unpacked() for name, loop in state.loops.items()})

    def sound(self, first: ControllerState, last: ControllerState, limit: Array) -> Array:
        sound = jnp.asarray(True)
        for name, loop in last.loops.items():
            most = limit * (1 + jnp.max(jnp.abs(first.loops[name].weights.actor)))
            sound &= jnp.all(jnp.abs(loop.weights.actor) < most) & jnp.all(jnp.isfinite(loop.weights.theta))
        return sound

    def starved(self, state: ControllerState) -> Array:
        return jnp.any(jnp.stack([x.law._starved(state.loops[name].memory) for name, x in self.learners.items()]))

    def init(self, key: Array) -> ControllerState:
        model, dtype = self.wiring.model, self.wiring.dt.dtype
        u, y = jnp.zeros(model.inputs, dtype), jnp.zeros(model.outputs, dtype)
        loops = {}
        for name, learner in self.learners.items():
            own_key = random.substream(key, Stream[name.upper()])
            empty = Experience(jnp.zeros(learner.layout.size, dtype), u)
            loops[name] = LoopState(*learner.init(own_key), empty, own_key)
        model_experience = loops["observer"].last if "observer" in self.total else None
        signals = Signals(model.x0, u, u, u, u, y, y, model_experience)
        return ControllerState(loops, signals, jnp.zeros((), jnp.int32))

    def weights(self, state: ControllerState) -> dict[str, tuple[Array, Array]]:
        return {name: learner.in_user_units(state.loops[name].weights) for name, learner in self.learners.items()}

    def stopped(self, state: ControllerState) -> Array:
        return jnp.asarray(False) if self.stopping is None else state.quiet_samples >= self.stopping.patience

    def control(
        self, state: Any, y: Array, reference: Array, sample: Array, overruled: Overruled = None
    ) -> tuple[Any, Action]:
        estimate = self.wiring.model.measure(None, state.signals.model_state, state.signals.model_input)
        features, transitions = self._measure(state, y, estimate, reference, sample)
        state = self._learn(state, transitions, sample)
        return self._act(state, features, transitions["observer"][1], y, estimate, sample, overruled)

    def _measure(
        self, state: ControllerState, y: Array, estimate: Array, reference: Array, sample: Array
    ) -> tuple[dict[str, Array], dict[str, tuple[Experience, Array]]]:
        """Each loop's features, and the transition (what it did, where that led) that it learns from."""
        before, last = state.signals, {name: loop.last for name, loop in state.loops.items()}
        y_change = jnp.where(sample > 0, y - before.y, 0)
        estimate_change = jnp.where(sample > 0, estimate - before.estimate, 0)
        tracking_error = reference - pick(y, self.wiring.tracked)

        observed = _sense(self.observer.layout, last["observer"], y - estimate, y_change - estimate_change)
        followed = _sense(self.model_following.layout, last["model_following"], tracking_error, -y_change)
        sensed = {"observer": observed, "closed_loop": (before.model_state,) * 2, "model_following": followed}
        transitions = {name: (last[name], sensed[name][1]) for name in LOOPS}
        if before.model_experience is not None:
            # By linearity, the model's response to its whole input teaches the observer, free of the plant's noise.
            _, led_to = _sense(self.observer.layout, before.model_experience, -estimate, -estimate_change)
            transitions["observer"] = (before.model_experience, led_to)
        return {name: sensed[name][0] for name in LOOPS}, transitions

    def _learn(self, state: ControllerState, transitions: dict[str, Any], sample: Array) -> ControllerState:
        loops = {}
        for name, learner in self.learners.items():
            loop, (did, led_to) = state.loops[name], transitions[name]
            weights, memory = learner.learn(
                loop.weights, loop.memory, did.features, did.action, led_to, sample, self.wiring.dt
            )
            loops[name] = LoopState(weights, memory, loop.last, loop.key)
        if self.stopping is None:
            return ControllerState(loops, state.signals, state.quiet_samples)

        moves = [
            jax.tree.map(jnp.subtract, loops[name].weights, state.loops[name].weights).squared_size() for name in LOOPS
        ]
        quiet = (sample > 0) & (jnp.max(jnp.stack(moves)) <= self.stopping.tolerance**2)
        adapted = ControllerState(loops, state.signals, jnp.where(quiet, state.quiet_samples + 1, 0))
        return choose(self.stopped(state), state, adapted)

    def _act(
        self,
        state: ControllerState,
        features: dict[str, Array],
        taught: Array,
        y: Array,
        estimate: Array,
        k: Array,
        overruled: Overruled,
    ) -> tuple[ControllerState, Action]:
        before, wiring = state.signals, self.wiring
        mu = {
            name: learner.act(state.loops[name].weights, features[name], state.loops[name].key, k, wiring.dt)
            for name, learner in self.learners.items()
        }
        takes_over = "model_following" in self.total
        u_following = before.u_following + mu["model_following"]
        u = before.u + mu["model_following"] if takes_over else mu["closed_loop"] + u_following
        if takes_over or wiring.limits.active or overruled:
            # The integrator holds what was really applied, so it cannot wind up.
            u = wiring.limits.apply(jnp.where(*overruled, u) if overruled else u, before.u, wiring.dt)
            u_following = u - mu["closed_loop"]
            mu["model_following"] = u - before.u if takes_over else u_following - before.u_following
        u_observer = before.u_observer + mu["observer"]
        model_input = u + u_observer

        learnt_from = mu | {"closed_loop": model_input} if "closed_loop" in self.total else mu
        loops = {
            name: dataclasses.replace(loop, last=Experience(features[name], learnt_from[name]))
            for name, loop in state.loops.items()
        }
        model_experience = None
        if before.model_experience is not None:
            model_experience = Experience(taught, model_input - before.model_input)
        model_state = wiring.model.advance(None, wiring.dt, before.model_state, model_input)
        signals = Signals(model_state, u, model_input, u_observer, u_following, y, estimate, model_experience)

        shown = {"model_state": before.model_state, "u_observer": u_observer, "u_model_following": u_following}
        shown |= {f"{name}_action": mu[name] for name in LOOPS}
        experiences = {name: loops[name].last for name in LOOPS} | {
            "observer": model_experience or loops["observer"].last
        }
        shown |= {f"{name}_data": jnp.concatenate([e.features, e.action]) for name, e in experiences.items()}
        return ControllerState(loops, signals, state.quiet_samples), Action(u, estimate, shown)


def _with_weights(state: ControllerState, weights: dict[str, Any]) -> ControllerState:
    return dataclasses.replace(
        state, loops={name: dataclasses.replace(x, weights=weights[name]) for name, x in state.loops.items()}
    )


def _sense(layout: Features, last: Experience, error: Array, change: Array) -> tuple[Array, Array]:
    """The features to act on, and the same with the reference held still, to learn from."""
    if layout.kind == "errors":
        features = layout.advance(last.features, last.action, error)
        return features, features
    held = layout.advance(last.features, last.action, change)
    level = pick(error, layout.tracked) if len(error) > layout.levels else error
    return jnp.concatenate([level, held[layout.levels :]]), held
