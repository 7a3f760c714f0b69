"""Requirements on the final loop: stability, the classical margins, the peak sensitivity and the disk margin."""

import cmath
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from jaxirl._design.margins import AtEachPoint, LoopAnalysis
from jaxirl._requirements.protocol import LoopRequirement, MarginRequirement, Perturbation
from jaxirl._scenario.values import Positive, Real

# The frequencies of a simulated response are grouped in so many bands of equal ratio, each of which gives one peak.
_BANDS = 200
# μ is sought with the first number of sets of phases at every peak, and with the second at the highest few of them.
# That finds it to a few percent for three channels.
_FEW_PHASES = 12
_PHASES = 128
_PEAKS = 16


class Stable(LoopRequirement):
    """That the final loop is shown to be stable. Its measure is the spectral radius."""

    key = "stable"
    accepts = Annotated[bool, Field(strict=True)]
    unit = ""

    @classmethod
    def limit_text(cls, stated: Any) -> str:
        return "no pole outside the unit circle"


class GainMargin(MarginRequirement):
    """The factor by which the gain at any one point may be multiplied or divided."""

    key = "gain_margin"
    accepts = Annotated[Real, Field(gt=1)]
    unit = ""
    when_unstable = 1.0

    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        lowest, highest = analysis.gain
        return np.minimum(highest, 1 / np.abs(lowest))

    def ratio(self, value: np.ndarray) -> np.ndarray:
        return np.log(self.limit) / np.log(value)

    def perturbations(self, share: float) -> list[Perturbation]:
        factor = 1 + share * (float(self.limit) - 1)
        return [Perturbation(f"{each:.3g} times the gain", each) for each in (factor, 1 / factor)]


class PhaseMargin(MarginRequirement):
    """The lag or lead, in degrees, that any one point can bear."""

    key = "phase_margin"
    accepts = Annotated[Real, Field(gt=0, lt=180)]
    unit = "°"

    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        return analysis.phase

    def perturbations(self, share: float) -> list[Perturbation]:
        # A lag at positive frequencies is a lead at negative ones, so one factor tries both.
        degrees = share * float(self.limit)
        return [Perturbation(f"a phase shift of {degrees:.3g}°", cmath.exp(-1j * math.radians(degrees)))]


class DelayMargin(MarginRequirement):
    """The added delay, in seconds, that any one point can bear."""

    key = "delay_margin"
    accepts = Positive
    unit = " s"

    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        return analysis.delay

    def perturbations(self, share: float) -> list[Perturbation]:
        seconds = share * float(self.limit)
        return [Perturbation(f"a delay of {seconds:.3g} s", delay=seconds)]


class PeakSensitivity(MarginRequirement):
    """The largest singular value of the sensitivity at the inputs, and its size at each measurement."""

    key = "peak_sensitivity"
    accepts = Annotated[Real, Field(ge=1)]
    unit = ""
    is_minimum = False
    when_unstable = math.inf
    uses_response = True

    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        return analysis.sensitivity

    def measured(self, analysis: LoopAnalysis) -> np.ndarray:
        return analysis.peak_sensitivity

    def of_response(self, inputs: np.ndarray, outputs: np.ndarray) -> float:
        highest = inputs[_peak_of_each_band(np.linalg.norm(inputs, axis=(1, 2)))]
        each = np.abs(np.diagonal(outputs, axis1=1, axis2=2))
        return float(max(np.linalg.norm(highest, 2, axis=(1, 2)).max(), each.max(initial=0)))


class DiskMargin(MarginRequirement):
    """The balanced disk that all inputs can bear together, and likewise all measurements."""

    key = "disk_margin"
    accepts = Annotated[Real, Field(gt=0, le=2)]
    unit = ""
    uses_response = True

    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        return analysis.disk

    def measured(self, analysis: LoopAnalysis) -> np.ndarray:
        return analysis.multiloop

    def of_response(self, inputs: np.ndarray, outputs: np.ndarray) -> float:
        """From the lower bound max ρ(ΦM) on μ, over diagonal Φ of unit size. The analysis uses the upper bound."""
        radii = []
        for S in (each for each in (inputs, outputs) if each.size):
            M = S - np.eye(S.shape[1]) / 2
            M = M[_peak_of_each_band(np.einsum("wij,wji->w", np.abs(M), np.abs(M)))]
            highest = np.argsort(-_largest_radii(M, _FEW_PHASES))[:_PEAKS]
            radii.append(_largest_radii(M[highest], _PHASES).max())
        return float(1 / max(radii))


def _largest_radii(M: np.ndarray, count: int) -> np.ndarray:
    """The largest spectral radius of each matrix, under so many random sets of phases in its channels."""
    channels = M.shape[1]
    turns = np.random.default_rng(0).random((count if channels > 1 else 1, 1, 1, channels))
    return np.abs(np.linalg.eigvals(M * np.exp(2j * np.pi * turns))).max(axis=(0, 2))


def _peak_of_each_band(sizes: np.ndarray) -> np.ndarray:
    """The place of the largest of some sizes at equal steps of frequency, in each band."""
    edges = np.unique(np.r_[0, np.geomspace(1, len(sizes), _BANDS).round().astype(int)])
    return np.array([low + np.argmax(sizes[low:high]) for low, high in zip(edges, edges[1:], strict=False)])
