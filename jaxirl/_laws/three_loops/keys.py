"""The keys of the three loops."""

from typing import Literal

from jaxirl._scenario.schema import Section, Share
from jaxirl._scenario.values import Count, Index, Magnitudes, NonNegative, Numbers, PositiveNumbers

ActionChoice = Literal["total", "own"]


class ThreeLoopKeys(Section):
    observer_action: ActionChoice | None = None
    closed_loop_action: ActionChoice = "total"
    model_following_action: ActionChoice | None = None
    tolerance: NonNegative | None = None
    patience: Count = 100


class LoopKeys(Section):
    Q: Numbers | None = None
    R: Numbers | None = None
    initial: Literal["designed", "zero", "random"] | None = None
    actor: Numbers | None = None
    critic: Numbers | None = None
    features: Literal["errors", "increments"] | None = None
    window: Count | None = None
    past_actions: Index | None = None
    probing: Magnitudes | None = None
    probing_kind: Literal["noise", "sines"] = "noise"
    probing_frequencies: PositiveNumbers | None = None
    probing_time: NonNegative | None = None
    probing_floor: Share | None = None
