"""The report of the check of the paper's Theorem 2."""

import dataclasses
import functools
import math

import xarray as xr

from jaxirl._base.text import table
from jaxirl._base.types import Plain
from jaxirl._reports.figures import theorem
from jaxirl._reports.page import Figures
from jaxirl._reports.view import View

_ROWS = 5
_ROUNDING = 1e-9


@dataclasses.dataclass
class ContractionView(View):
    data: xr.Dataset

    def figures(self) -> Figures:
        return {"contraction": functools.partial(theorem.growth, self.data)}

    def facts(self) -> Plain:
        data = self.data
        contracts = (data.error_ratio < 1 - _ROUNDING).all("trial")
        largest = data.sigma.where(contracts).fillna(0).max("sigma")
        predicted = (data.sigma > 0) & (data.sigma < data.predicted_edge * (1 - _ROUNDING))
        return {
            "alpha": data.alpha.values,
            "predicted_edge": data.predicted_edge.values,
            **{name: largest.sel(weights=name).values for name in ("critic", "actor")},
            "agreement": float((contracts == predicted).mean()),
        }

    def summary(self) -> str:
        *columns, agreement = self.facts().values()
        rows = list(zip(*columns, strict=True))[:: math.ceil(self.data.sizes["alpha"] / _ROWS)]
        return (
            f"The weight error on a consistent regression with ‖z‖² = {self.data.attrs['energy']:g}, "
            "apart from the loop\n"
            f"{table(['alpha', 'predicted edge', 'largest σ that contracts: critic', 'actor'], rows)}\n"
            f"It contracts where predicted, and only there, at {agreement:.1%} of the grid."
        )
