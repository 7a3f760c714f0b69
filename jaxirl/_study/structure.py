"""Whether spreading the entries of a plant's matrices gives plants of another nature."""

import numpy as np

from jaxirl._study.cell import Cell

_DRAWS = 1024
_NOTABLE = 0.02


def structure_notes(cell: Cell) -> list[str]:
    plant = cell.simulation.plant
    sampler = cell.sampler
    if not plant.by_matrices or not {*"ABC"} & set(sampler.uncertain):
        return []
    count = min(sampler.runs, max(_DRAWS // (1 + len(plant.x0) // 30) ** 3, 8))
    drawn = sampler.draw(0, count)
    nominal = plant.values()
    A, B, C = (
        np.concatenate(
            [nominal[name][None], np.broadcast_to((nominal | drawn)[name], (count, *nominal[name].shape))]
        ).astype(float)
        for name in "ABC"
    )
    poles = np.linalg.eigvals(A)
    growth = np.abs(poles) - 1 if plant.discrete else poles.real
    rounding = 1e-7 if plant.discrete else 1e-9 * np.abs(poles).max()
    unstable = (growth > rounding).sum(axis=1)
    marginal = (np.abs(growth) <= rounding).sum(axis=1)
    changes = {
        "are unstable in open loop" if not unstable[0] else "have another number of unstable poles": unstable
        != unstable[0],
        "lose or gain an integrator or an undamped mode": marginal != marginal[0],
    }
    if not marginal.any():
        gains = C @ np.linalg.solve(np.eye(A.shape[1]) - A if plant.discrete else -A, B) + nominal.get("D", 0)
        if gains.shape[1] == gains.shape[2]:
            signs = np.linalg.slogdet(gains)[0]
            changes["have a steady-state gain of the opposite sign"] = (signs * signs[0] < 0) & (
                unstable == unstable[0]
            )
    phrases = [f"{flags[1:].mean():.0%} {what}" for what, flags in changes.items() if flags[1:].mean() >= _NOTABLE]
    if not phrases:
        return []
    return [
        f"Spreading the matrices' entries changes this plant's nature: of {count} draws, {' and '.join(phrases)}. "
        "If that is not meant, write the entries as arithmetic on physical parameters (plant.parameters), or give "
        "a transfer function (plant.num and plant.den), whose gain and time constants are then what varies."
    ]
