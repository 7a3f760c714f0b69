"""Whether learning paid, from runs of several laws on the same plants and noise."""

import numpy as np
import scipy.special
import xarray as xr

from jaxirl._laws.registry import FROZEN
from jaxirl._verdict.stability import is_unstable

# The level of the sign test, and the share of the frozen start's error that is plainly better.
_CHANCE = 0.05
_LOWER_ERROR = 0.9
# So many times the frozen start's error is plainly worse.
MORE_ERROR = 1.1


def _passes_more_often(first: np.ndarray, second: np.ndarray) -> bool:
    """By the exact sign test on the runs that only one of the two passes."""
    won = int(np.sum(first & ~second))
    lost = int(np.sum(second & ~first))
    return won > lost and bool(scipy.special.bdtr(lost, won + lost, 0.5) < _CHANCE)


def whether_learning_paid(data: xr.Dataset, learning: list[str], counted: np.ndarray) -> tuple[bool | None, str]:
    """A law pays if more of its runs pass than the frozen start's, or no fewer with a tenth less error.

    `counted` says for each law which runs are valid, and those that are so for all are compared.
    """
    if not counted.all(axis=0).any():
        return None, "No draw gave a physical plant."
    data = data.isel(run=counted.all(axis=0))
    passes = dict(zip(data.law.values.tolist(), data.meets.values, strict=True))
    errors = dict(zip(passes, np.median(data.overall_rmse.values, axis=1), strict=True))
    verb = "meets the requirements" if "shortfall" in data else "tracks"

    def best(laws: list[str]) -> str:
        return max(laws, key=lambda law: (passes[law].mean(), -errors[law]))

    def fared(law: str) -> str:
        return f"{law} {verb} in {passes[law].mean():.0%} of runs"

    if FROZEN not in passes or not learning:
        return None, f"Of these controllers, {fared(best(list(passes)))}, and none more often."
    frozen = passes[FROZEN]
    against = f"the same start frozen in {passes[FROZEN].mean():.0%}"
    if better := [law for law in learning if _passes_more_often(passes[law], frozen)]:
        law, rival = best(better), best([law for law in passes if law not in learning])
        caveat = f", though {fared(rival)}" if passes[rival].mean() >= passes[law].mean() else ""
        return True, f"Learning paid on this plant: {fared(law)}, and {against}{caveat}."
    if ahead := [law for law in learning if passes[law].mean() > frozen.mean() + _CHANCE]:
        return False, (
            f"Learning is not shown to pay on this plant: {fared(best(ahead))}, and {against}, but "
            f"{len(frozen)} different runs are too few to tell that from chance."
        )
    reliable = [law for law in learning if passes[law].mean() >= max(frozen.mean(), 0.5)]
    if closer := [law for law in reliable if errors[law] < _LOWER_ERROR * errors[FROZEN]]:
        saved = 1 - errors[best(closer)] / errors[FROZEN]
        return (
            True,
            f"Learning paid on this plant: {fared(best(closer))}, with {saved:.0%} less error than frozen.",
        )
    return False, f"Learning did not pay on this plant: at best, {fared(best(learning))}, and {against}."


def harm(data: xr.Dataset, learning: list[str], counted: np.ndarray) -> dict[str, list[str]]:
    """For each law that did worse than the frozen start, in which ways."""
    data = data.isel(run=counted.all(axis=0))
    if FROZEN not in data.law or not data.sizes["run"]:
        return {}
    frozen = data.sel(law=FROZEN)
    harms = {}
    for law in learning:
        own = data.sel(law=law)
        ways = []
        if own.meets.mean() < frozen.meets.mean():
            ways.append(f"{float(own.meets.mean()):.1%} of its runs pass against {float(frozen.meets.mean()):.1%}")
        if "stability" in data:
            more, usual = (is_unstable(each.stability.values).mean() for each in (own, frozen))
            if more > usual:
                ways.append(f"{more:.1%} end unstable against {usual:.1%}")
        error, usual = (float(np.median(each.overall_rmse)) for each in (own, frozen))
        if error > MORE_ERROR * usual:
            ways.append(f"its median error is {error:.3g} against {usual:.3g}")
        if ways:
            harms[law] = ways
    return harms
