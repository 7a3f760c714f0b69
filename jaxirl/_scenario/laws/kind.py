"""What a law or controller brings with it: its defaults, its design and its diagnostics."""

import dataclasses
from typing import Any

from jaxirl._base.errors import InputError
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """All that is worked out from the desired model.

    Attributes:
        parts: whatever the law's own `design` made.
        choices: each setting that was left out and chosen, by its key.
    """

    plan: Plan
    parts: Any
    choices: dict[str, Any]


class Kind:
    """Subclass it in a file of this folder, and add a line to `registry.KINDS`.

    Attributes:
        compared: whether `compare` includes it by default.
        learns: whether it adapts, and so has to earn its place beside the frozen start.
        actors_suffice: whether a stored run holds all that it learnt.
        is_designed: whether it is made from the desired model, and not given.
        speed: the settings that make its loop faster or slower.
    """

    compared, learns, actors_suffice = True, False, True
    is_designed = True
    speed = "learning.bandwidth (R, under the paper's defaults)"

    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        """Its parts and its choices. They are cached, so they must not depend on the rates or on `[controller]`."""
        return None, {}

    def adjusted(self, design: Design, specification: Specification, plants: Plants) -> Design:
        """The design once the settings that `design` may not read are known."""
        return design

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        raise NotImplementedError

    def idle_numbers(self, policy: Any) -> list[str]:
        """The keys of the numbers in a user's own object that its code never looks at."""
        return []

    def baseline(self, policy: Any) -> dict[str, Any] | None:
        """The settings of a fairer baseline than its own start, if there is one."""
        return None

    def report(self, simulation: Simulation, outcome: Outcome) -> dict[str, Any]:
        """What it can tell of a run. `advice` and `account` hold sentences."""
        return {"loops": {}}

    def advice(self, simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> list[str]:
        """For a failure that is peculiar to it."""
        return []

    def against_harm(self) -> str:
        return "Change the law's settings."

    def against_instability(self) -> str:
        return f"It fails without learning too. Change {self.speed}, or try the guarded law."

    def tunable(self, simulation: Simulation) -> dict[str, str]:
        """The scenario key of each number that `tune` may move, by its name in the simulation."""
        raise InputError("learning.law: this baseline has nothing to tune. Choose a learning law or a controller.")

    def usually_tuned(self, simulation: Simulation, name: str) -> bool:
        return True

    def tuned_settings(self, policy: Any) -> dict[str, Any]:
        """What a scenario needs beside the tuned numbers."""
        return {}
