"""The check of the paper's Theorem 2."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxirl._api.result import Result
from jaxirl._base.text import table
from jaxirl._files import results
from jaxirl._study.contraction import weight_errors


class Contraction(Result):
    """Attributes:
    data: `error_ratio`, the final weight error over the first, and `predicted_edge`.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    def plot(self, ax: Any = None) -> Any:
        """Draw the critic's and the actor's error over σ and α, with the predicted edge.

        Args:
            ax: axes to divide, or two; by default a new figure.
        """
        from jaxirl._plots.study import contraction

        return contraction(self.data, ax)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"contraction": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        stamp = results.stamp("contraction", {}, self.data.attrs["seed"])
        return {"contraction.nc": results.dataset_bytes(self.data.assign_attrs(stamp))}

    def _report(self) -> dict[str, Any]:
        data = self.data
        contracts = (data.error_ratio < 1 - 1e-9).all("trial")
        largest = data.sigma.where(contracts).fillna(0).max("sigma")
        predicted = (data.sigma > 0) & (data.sigma < data.predicted_edge * (1 - 1e-9))
        edges = {name: largest.sel(weights=name).values for name in ("critic", "actor")}
        agreement = float((contracts == predicted).mean())
        return {
            "alpha": data.alpha.values,
            "predicted_edge": data.predicted_edge.values,
            **edges,
            "agreement": agreement,
        }

    def _summary(self) -> str:
        report, every = self._report(), -(-self.data.sizes["alpha"] // 5)
        rows = list(
            zip(*(report[name][::every] for name in ("alpha", "predicted_edge", "critic", "actor")), strict=True)
        )
        return "\n".join(
            [
                "The weight error on a consistent regression with ‖z‖² = "
                f"{self.data.attrs['energy']:g}, apart from the loop",
                table(["alpha", "predicted edge", "largest σ that contracts: critic", "actor"], rows),
                f"It contracts where predicted, and only there, at {report['agreement']:.1%} of the grid.",
            ]
        )


def contraction(
    sigma: Sequence[float] | None = None,
    alpha: Sequence[float] | None = None,
    *,
    energy: float = 100.0,
    trials: int = 8,
    seed: int = 0,
) -> Contraction:
    """Whether the projection law shrinks the critic's and the actor's weight error on a consistent regression.

    Args:
        sigma: the step sizes; by default 0.05 to 4.
        alpha: the regularisers; by default 0.01 to 100.
        energy: ‖z‖² of every regressor, which puts the predicted edge at σ = 2(1 + α/energy).
        trials: random regressions for each pair.
        seed: of those regressions.
    """
    sigmas: Any = np.arange(1, 81) / 20 if sigma is None else sigma
    alphas: Any = np.geomspace(0.01, 100, 33) if alpha is None else alpha
    return Contraction(weight_errors(sigmas, alphas, energy, trials, seed))
