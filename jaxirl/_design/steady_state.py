"""Which outputs of a linear system can be held at a constant."""

from collections.abc import Sequence

import numpy as np

from jaxirl._plants.system import System, normalised


class SteadyState:
    """Which outputs can be held constant, from the transfer matrix as s → 0. It needs no inverse of A."""

    def __init__(self, system: System) -> None:
        speeds = system.speeds()
        slowest = speeds[0] if len(speeds) else 1.0 if system.dt is None else 0.1 / system.dt
        self.working, self.near, self.nearer = (system.response(slowest * s) for s in (0.3 + 0.3j, 1e-3, 1e-4))

    def can_hold(self, rows: Sequence[int]) -> bool:
        if len(rows) > self.near.shape[1]:
            return False
        left, right = normalised(self.near[list(rows)])
        near, nearer = (
            np.linalg.svd(left[:, None] * gain[list(rows)] * right, compute_uv=False)[-1]
            for gain in (self.near, self.nearer)
        )
        return bool(near > 1e-11 and nearer > 0.5 * near)

    def others_settle(self, rows: Sequence[int]) -> bool:
        """Whether holding these outputs leaves no other one ramping."""
        left, right = normalised(self.near[list(rows)])
        near, nearer = (
            np.linalg.norm(gain * right @ np.linalg.pinv(left[:, None] * gain[list(rows)] * right), axis=1)
            for gain in (self.near, self.nearer)
        )
        return bool(np.all(nearer <= 3 * near + 1e-9 * np.linalg.norm(self.working * right, axis=1)))

    def independence(self, rows: Sequence[int]) -> float:
        left, right = normalised(self.working)
        chosen = (left[:, None] * self.working * right)[list(rows)]
        return float(np.linalg.svd(chosen / np.linalg.norm(chosen, axis=1, keepdims=True), compute_uv=False)[-1])

    def holdable(self) -> tuple[int, ...]:
        """As many outputs as can be held at once, preferring early ones that are far from dependent."""
        chosen: list[int] = []
        while True:
            able = [i for i in range(len(self.near)) if i not in chosen and self.can_hold([*chosen, i])]
            settling = [i for i in able if self.others_settle([*chosen, i])]
            options = settling if settling or (chosen and self.others_settle(chosen)) else able
            if not options:
                return tuple(sorted(chosen))
            scores = [self.independence([*chosen, i]) for i in options]
            chosen.append(next(i for i, score in zip(options, scores, strict=True) if score >= 0.3 * max(scores)))
