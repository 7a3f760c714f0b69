"""The check of the paper's Theorem 2."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxirl._api.result import Result
from jaxirl._base.types import Axes
from jaxirl._files.results import dataset_bytes
from jaxirl._laws.public import weight_errors
from jaxirl._reports.contraction import ContractionView
from jaxirl._reports.figures import theorem
from jaxirl._study.stamp import stamp


class Contraction(Result):
    """Where the projection law shrinks the weight error, over σ and α.

    Attributes:
        data: `error_ratio`, the final weight error over the first, and `predicted_edge`.
    """

    _saves_report = False

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data
        self._view = ContractionView(data)

    def plot(self, ax: Axes | Iterable[Axes] | None = None) -> list[Axes]:
        """Draw the critic's and the actor's error over σ and α, with the predicted edge.

        Args:
            ax: axes to divide, or two; by default a new figure.
        """
        return theorem.growth(self.data, ax)

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {
            "contraction.nc": dataset_bytes(self.data.assign_attrs(stamp("contraction", {}, self.data.attrs["seed"])))
        }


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

    Example:
        >>> jaxirl.contraction(sigma=[1.0, 1.9, 2.5], alpha=[1.0]).to_dict()["critic"]
        [1.9]
    """
    sigmas = np.arange(1, 81) / 20 if sigma is None else sigma
    alphas = np.geomspace(0.01, 100, 33) if alpha is None else alpha
    return Contraction(weight_errors(sigmas, alphas, energy, trials, seed))
