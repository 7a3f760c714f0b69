"""One loop's features, costs, start and probing, with every setting that was left out chosen."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, Plain
from jaxirl._design import automatic, feedback, riccati, windows
from jaxirl._design.features import Features
from jaxirl._design.plan import Plan, use_scales
from jaxirl._laws.three_loops.keys import LoopKeys
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._laws.three_loops.probing import Probing
from jaxirl._laws.three_loops.update import Frozen
from jaxirl._plants.system import System
from jaxirl._scenario import usage
from jaxirl._scenario.schema import LOOPS, LearningSettings
from jaxirl._scenario.values import cost_weight, matrix, symmetric, vector

PAPER_Q = 0.05
PAPER_R = 0.01
PAPER_WINDOW = 3
# In samples. A window does not hold the inputs that are on their way through a longer delay.
_MOST_DELAY = 40


class LoopDesign:
    """Works out one learner. `choices` holds each setting that it chose, as the user would write it.

    Attributes:
        markov: whether the law needs a window from which the next one can be predicted.
        least_window: the fewest numbers that a window holds by default.
    """

    markov = False
    least_window = 0
    usual_start = "designed"

    def __init__(self, name: str, learning: LearningSettings, plan: Plan) -> None:
        self.name = name
        self.learning = learning
        self.plan = plan
        self.given = learning.of(name, LoopKeys)
        self.choices: Plain = {}
        use_scales()
        usage.use("learning.defaults")
        self.layout = self._layout()
        self.natural_scale = self._natural_scale()
        self.Q, self.R = self._costs()

    def _setting(self, name: str, default: Array) -> Array:
        value = getattr(self.given, name)
        return self.choices.setdefault(name, default) if value is None else value

    def _key(self, name: str) -> str:
        return self.learning.key(self.name, name)

    def _layout(self) -> Features:
        plan = self.plan
        given = self.given
        p, m = plan.model.D.shape
        n = len(plan.model.A)
        if self.name == "closed_loop":
            if stray := getattr(self.learning, self.name).model_fields_set & {"features", "window", "past_actions"}:
                raise InputError(f"learning.closed_loop.{min(stray)}: this loop sees the model's state, not a window.")
            return Features("state", n, m)
        spelt_out = given.has("actor") or given.has("critic")
        kind = self._setting("features", "errors" if plan.paper and (spelt_out or not self.markov) else "increments")
        channels = len(plan.tracked) if (self.name, kind) == ("model_following", "errors") else p
        usual = self._usual_window()
        if kind == "errors" and plan.paper:
            usual = PAPER_WINDOW
            if given.actor is not None:
                usual = max((np.atleast_2d(given.actor).shape[1] - (given.past_actions or 0) * m) // channels, 1)
        window = self._setting("window", usual)
        remembered = window + self._delay_samples() if kind == "increments" or (self.markov and not spelt_out) else 0
        past = self._setting("past_actions", remembered)
        limits.require_at_most(self._key("window"), max(window, past), limits.WINDOW, "Shorten it, or raise dt.")
        layout = Features(kind, channels, m, window, past, plan.tracked if kind == "increments" else ())
        limits.require_at_most(
            f"learning.{self.name}: the number of features", layout.size, limits.FEATURES, "Shorten the window."
        )
        return layout

    def _usual_window(self) -> int:
        return automatic.window_length(self.plan.model.sampled(self.plan.dt).without_feedthrough(), self.least_window)

    def _delay_samples(self) -> int:
        """The actions still on their way to the plant, if a window can hold them. The desired model has no delay."""
        samples = math.ceil(self.plan.declared.delay.max() / self.plan.dt - 1e-9)
        return samples if self.name == "model_following" and not self.plan.paper and samples <= _MOST_DELAY else 0

    @property
    def _channels(self) -> list[int]:
        """The outputs in a window."""
        every = list(range(len(self.plan.sizes.outputs)))
        return list(self.plan.tracked) if (self.name, self.layout.kind) == ("model_following", "errors") else every

    def _natural_scale(self) -> np.ndarray:
        sizes = self.plan.sizes
        per_channel = sizes.state if self.name == "closed_loop" else sizes.outputs[self._channels]
        return np.concatenate([self.layout.spread(per_channel, sizes.inputs), sizes.inputs])

    def _costs(self) -> tuple[np.ndarray, np.ndarray]:
        plan = self.plan
        layout = self.layout
        f = self.layout.size
        # The leading features that a single number weighs: increments and past actions cost nothing.
        weighed = layout.levels or layout.history_end
        if plan.paper:
            usual_Q = np.asarray(PAPER_Q)
            usual_R = np.asarray(PAPER_R)
        elif self.name == "closed_loop":
            usual_Q = self.natural_scale[:f] ** -2.0 / f
            usual_R = np.diag(plan.sizes.inputs**-2.0)
        else:
            usual_Q = self.natural_scale[:weighed] ** -2.0 / (1 if layout.levels else layout.window)
            usual_R = automatic.window_costs(plan.sizes, plan.tracked, plan.bandwidth, plan.dt)[1]
        Q = self._setting("Q", usual_Q)
        size = f if Q.ndim and len(Q) == f else weighed
        meaning = f"{'state' if self.name == 'closed_loop' else 'weighted feature'} of the {self.name} loop"
        if self._key("Q") == "learning.Q":
            meaning += "; to weigh the states alone, set learning.closed_loop.Q"
        Q = cost_weight(self._key("Q"), Q, size, meaning, definite=False)
        R = cost_weight(self._key("R"), self._setting("R", usual_R), layout.actions, "input", definite=True)
        return np.pad(Q, (0, f - size)), R

    def scaled_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """What a standing tracked error and a change of input cost a sample in the model-following loop, scaled."""
        sizes = self.plan.sizes
        levels = sizes.outputs[list(self.plan.tracked)]
        standing = np.tile(np.eye(len(levels)), (1 if self.layout.levels else self.layout.window, 1))
        Q = standing.T @ self.Q[: len(standing), : len(standing)] @ standing
        return Q * np.outer(levels, levels), self.R * np.outer(sizes.inputs, sizes.inputs)

    def start(self, gain: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """(critic, actor) in the user's units. `gain` is the one that is already closed round the system."""
        f = self.layout.size
        m = self.layout.actions
        given = self.given
        scale = self.natural_scale if self.plan.scaling else np.ones(f + m)
        critic = actor = None
        if given.actor is not None:
            actor = matrix(self._key("actor"), given.actor, (m, f), "a row for each input, a column for each feature")
        if given.critic is not None:
            shape = (f + m, f + m)
            meaning = "a row and a column for each feature and input"
            critic = symmetric(self._key("critic"), matrix(self._key("critic"), given.critic, shape, meaning))
            if np.linalg.eigvalsh(critic[f:, f:])[0] <= 0:
                raise InputError(f"{self._key('critic')}: its last {m} × {m} block must be positive definite.")
            return critic, riccati.greedy(critic, f) if actor is None else actor
        if actor is None:
            if self._setting("initial", self.usual_start) == "designed":
                critic, actor = self._designed(gain)
            else:
                actor = np.zeros((m, f))
        if critic is None:
            critic = riccati.critic_of(actor * scale[:f] / scale[f:, None]) / np.outer(scale, scale)
        return critic, actor

    def _designed(self, gain: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray]:
        plan = self.plan
        f = self.layout.size
        scale = self.natural_scale
        system = plan.model.sampled(plan.dt)
        extra = plan.sizes.inputs if system.D.any() else np.zeros(0)
        if self._delay_samples():
            system = feedback.delayed(system.without_feedthrough(), plan.declared.delay)
            extra = np.r_[extra, np.repeat(plan.sizes.inputs, np.ceil(plan.declared.delay / plan.dt).astype(int))]
        if gain is not None:
            system = _with_feedback(system, gain)
        extra = extra[: len(system.A) - len(plan.sizes.state)]
        system = system.scaled(np.concatenate([plan.sizes.state, extra]), plan.sizes.inputs, plan.sizes.outputs)
        Q = plan.dt * self.Q * np.outer(scale[:f], scale[:f])
        R = plan.dt * self.R * np.outer(scale[f:], scale[f:])
        discount = automatic.discount(plan.bandwidth, plan.dt)
        if self.layout.kind == "increments":
            # Such a window sees every mode, and chasing one that is slower than the run makes its gain fragile.
            discount = min(discount, 1 - 1 / plan.steps)
        critic: np.ndarray | None
        try:
            if self.name == "closed_loop":
                critic = riccati.riccati_critic(system.A, system.B, Q, R)
                actor = riccati.greedy(critic, f)
            else:
                system = system.outputs(self._channels).without_feedthrough()
                critic, actor = windows.window_weights(system, self.layout, Q, R, discount)
        except (scipy.linalg.LinAlgError, ValueError) as error:
            raise InputError(
                f"learning.{self.name}: no start could be designed, because its Riccati equation has no stabilising "
                f"solution ({error}). Change dt, Q or R, give an actor, or use the least-squares law."
            ) from None
        in_units = None if critic is None else critic / np.outer(scale, scale)
        return in_units, actor * scale[f:, None] / scale[:f]

    def learner(self, start: tuple[np.ndarray, np.ndarray]) -> Learner:
        plan = self.plan
        given = self.given
        diagonal = self.name != "closed_loop" or self.given.Q is None or self.given.Q.ndim < 2
        diagonal = diagonal and not np.any(self.Q - np.diag(np.diag(self.Q)))
        random = given.actor is None and given.critic is None and given.initial == "random"
        usage.use("learning.scaling")
        return Learner(
            self.layout,
            Frozen(),
            np.diag(self.Q).copy() if diagonal else self.Q,
            self.R,
            *start,
            self.natural_scale if plan.scaling else None,
            self.probing(),
            random,
        )

    def probing(self) -> Probing | None:
        if self.given.probing is None or not self.given.probing.any():
            return None
        return self._probing(0, self.plan.steps / 4, 0.0)

    def _probing(self, usual: Array, samples: float, floor: float) -> Probing:
        """The arguments are the defaults of its size, its length and its floor."""
        plan = self.plan
        given = self.given
        m = self.layout.actions
        amplitude = vector(self._key("probing"), self._setting("probing", usual), m, "input")
        frequencies = None
        if given.probing_kind == "sines":
            # Spread up to near the Nyquist frequency, and different for each loop and input.
            count = max(self.layout.size + m, 6)
            grid = np.geomspace(plan.bandwidth / 20, 0.45 / plan.dt, 3 * m * count)[LOOPS.index(self.name) :: 3]
            frequencies = np.atleast_2d(self._setting("probing_frequencies", grid.reshape(count, m).T))
            if len(frequencies) not in (1, m):
                raise InputError(f"{self._key('probing_frequencies')} must be one list, or {m}: one for each input.")
            frequencies = np.broadcast_to(frequencies, (m, frequencies.shape[1])).copy()
        time = self._setting("probing_time", round(samples) * plan.dt)
        return Probing(amplitude, np.asarray(time), np.asarray(self._setting("probing_floor", floor)), frequencies)


def starts(loops: Mapping[str, LoopDesign], takes_over: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each loop's (critic, actor). `takes_over` says that model_following sets the whole input."""
    starts = {name: loops[name].start(None) for name in ("observer", "closed_loop")}
    return starts | {
        "model_following": loops["model_following"].start(None if takes_over else starts["closed_loop"][1])
    }


def _with_feedback(system: System, gain: np.ndarray) -> System:
    system = system.without_feedthrough()
    extra = len(system.A) - gain.shape[1]
    return dataclasses.replace(system, A=system.A + system.B @ np.pad(gain, ((0, 0), (0, extra))))
