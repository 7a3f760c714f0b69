"""The windows, the probing and the timing of the least-squares law."""

import dataclasses
import functools
import math
from typing import Annotated

import numpy as np
from pydantic import Field

from jaxirl._base import limits
from jaxirl._design import automatic
from jaxirl._design.riccati import ENDLESS_DOUBLINGS
from jaxirl._laws.least_squares.update import LeastSquares, unknowns
from jaxirl._laws.three_loops.design import LoopDesign
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._laws.three_loops.probing import Probing
from jaxirl._scenario.schema import Section, Share
from jaxirl._scenario.values import Count, NonNegative, Positive

# Probing lasts at least so many fits, and so many radians of the bandwidth.
_PERIODS = 6
_PROBING_RADIANS = 15
# A `Controller` goes on past the end of a run, and so does its learning.
_FOR_EVER = np.iinfo(np.int32).max
# Window actions add up, so this is how far, in input scales, probing walks in one radian of the bandwidth.
_PROBE = 0.5
# The factor on that under sensor noise, and the share of it that remains for a law that forgets.
_GENTLER = 0.5
_LASTING = 0.02
# Probing counts as lost when it moves the outputs by less than this share of their noise within a window.
_FAINT = 0.5
_LONGEST_WINDOW = 24
_NONLINEAR_RIDGE = 1e-2
_RIDGE = {"float64": 1e-8, "float32": 1e-4}
_CAUTION = 1.0
_MOST_ROWS = 10**7
_SHORTEST_HORIZON = 256


class FittingKeys(Section):
    period: Count | None = None
    forgetting: Annotated[Share, Field(gt=0)] = 1.0
    ridge: Positive | None = None
    caution: NonNegative | None = None
    min_excitation: Share = 1e-4


class FittingLoop(LoopDesign):
    markov = True
    least_window = 10
    usual_start = "zero"
    shared_period: int

    @property
    def noisy(self) -> bool:
        """The other two loops learn from the desired model, which has no noise."""
        return self.name == "model_following" and bool(self.plan.declared.noise.any())

    @property
    def usual_probing(self) -> np.ndarray:
        plan = self.plan
        size = 0 if self.name == "closed_loop" else _PROBE
        usual = size * plan.sizes.inputs * math.sqrt(plan.bandwidth * plan.dt)
        # An unstable plant must be learnt before it runs away, so it is probed no less under noise.
        return usual * _GENTLER if self.noisy and plan.model.growth() < 1e-3 * plan.bandwidth else usual

    @functools.cached_property
    def revealing_window(self) -> int | None:
        """The window in which probing shows through the noise, if it is lost in the usual one."""
        if not self.noisy or self.plan.paper:
            return None
        model = self.plan.model.sampled(self.plan.dt).without_feedthrough()
        usual = super()._usual_window()
        shown = automatic.visibility(model, self.usual_probing, self.plan.declared.noise, _LONGEST_WINDOW)
        if usual >= _LONGEST_WINDOW or shown[usual - 1] >= _FAINT or shown[-1] < _FAINT:
            return None
        return min(int(np.searchsorted(shown, 1)) + 1, _LONGEST_WINDOW)

    def _usual_window(self) -> int:
        return self.revealing_window or super()._usual_window()

    def shortest_period(self) -> int:
        """The samples that one fit needs."""
        return self.layout.filling + math.ceil(1.25 * unknowns(self.layout)) + 4

    @functools.cached_property
    def period(self) -> int:
        period = self._setting("period", self.revealing_window or self.shared_period)
        limits.require_at_most(self._key("period"), period * unknowns(self.layout), _MOST_ROWS, "Shorten it.")
        return period

    @property
    def probing_samples(self) -> int:
        plan = self.plan
        period = self.shared_period if self.revealing_window else self.period
        return round(min(max(_PERIODS * period, _PROBING_RADIANS / (plan.bandwidth * plan.dt)), plan.steps // 2))

    def probing(self) -> Probing | None:
        if self.name == "closed_loop" and not np.any(self._setting("probing", self.usual_probing)):
            return None
        forgets = self.learning.of(self.name, FittingKeys).forgetting < 1
        return self._probing(self.usual_probing, self.probing_samples, _LASTING if forgets else 0.0)

    def learner(self, start: tuple[np.ndarray, np.ndarray]) -> Learner:
        return dataclasses.replace(super().learner(start), law=self._law())

    def _law(self) -> LeastSquares:
        plan = self.plan
        given = self.learning.of(self.name, FittingKeys)
        period = self.period
        time = self._setting("probing_time", self.probing_samples * plan.dt)
        solves = max(math.ceil(time / plan.dt / period - 1e-9), 1)
        # The state loop's gain must reach the Riccati gain, however slow the model's slowest mode.
        horizon = 2**ENDLESS_DOUBLINGS if self.name == "closed_loop" else max(plan.steps, _SHORTEST_HORIZON)
        # A linear fit that is exact to many digits mistakes a plant's nonlinearity for fast dynamics.
        usual = _NONLINEAR_RIDGE if plan.linearised and self.name == "model_following" else _RIDGE[plan.dtype]
        ridge = self._setting("ridge", usual)
        gusty = self.name == "model_following" and plan.declared.process is not None
        caution = self._setting("caution", _CAUTION) if self.noisy or gusty else given.caution
        return LeastSquares(
            forgetting=np.asarray(given.forgetting),
            ridge=np.asarray(ridge),
            min_excitation=np.asarray(given.min_excitation),
            last_sample=np.asarray(_FOR_EVER if given.forgetting < 1 else min(solves * period, _FOR_EVER), np.int32),
            period=period,
            doublings=math.ceil(math.log2(horizon)),
            caution=np.asarray(caution) if caution else None,
            faint=self.revealing_window is not None,
        )
