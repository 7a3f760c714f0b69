"""The transfer function from one input to one output, and its exact answer to a held input at any times."""

from typing import NamedTuple

import numpy as np
import scipy
import scipy.linalg

from jaxirl._base.text import counted

MOST_POLES = 4
# Each section's poles are turned by this angle more than the last one's, so that no two are ever equal. That adds an
# imaginary part to the answer, and changes its real part only by the angle's square.
_APART = 2e-4


class Form(NamedTuple):
    """gain·(1 + b₁s + …)·e^(−delay·s) over lags τs + 1, pairs s²/ω² + 2ζs/ω + 1, and perhaps s."""

    lags: int = 1
    pairs: int = 0
    zeros: int = 0
    integrator: bool = False

    @property
    def poles(self) -> int:
        return self.lags + 2 * self.pairs

    @property
    def names(self) -> list[str]:
        """Of its numbers: those of the numerator, then those that are fitted as logarithms, and the delay."""

        def numbered(name: str, count: int) -> list[str]:
            return [f"{name}{i + 1}" if count > 1 else name for i in range(count)]

        pairs = zip(numbered("omega", self.pairs), numbered("zeta", self.pairs), strict=True)
        return [
            "gain",
            *numbered("b", self.zeros),
            *numbered("tau", self.lags),
            *(x for y in pairs for x in y),
            "delay",
        ]

    def __str__(self) -> str:
        counts = {"lag": self.lags, "second-order section": self.pairs, "zero": self.zeros}
        parts = [counted(count, noun) for noun, count in counts.items() if count]
        return ", ".join([*(["an integrator"] if self.integrator else []), *parts]) + " and a dead time"

    def roots(self, shape: np.ndarray, apart: float = 0.0) -> np.ndarray:
        """The poles but the integrator. `shape` has log τ of each lag, log ω and log ζ of each pair, and the delay."""
        values = np.exp(shape[:-1])
        sections = [[-1 / lag] for lag in values[: self.lags]]
        for omega, zeta in values[self.lags :].reshape(-1, 2):
            fast = -zeta - np.sqrt(zeta**2 - 1 + 1j * apart**2)
            sections.append([omega * fast, omega / fast])
        return np.array([x * (1 + 1j * apart * i) for i, each in enumerate(sections) for x in each], complex)


def responses(form: Form, shape: np.ndarray, changes: tuple[np.ndarray, np.ndarray], time: np.ndarray) -> np.ndarray:
    """A column for each power of s in the numerator, with a gain of 1. `changes` is as in `Series`."""
    poles = form.roots(shape, _APART)
    scale = np.prod(-poles)
    poles = np.append(poles, [0] if form.integrator else [])
    residues = scale / np.prod(poles[:, None] - poles + np.eye(len(poles)), axis=1)
    moments, levels = changes
    last = np.searchsorted(moments, time - shape[-1], "right") - 1
    since = np.where(last < 0, 0, time - shape[-1] - moments[last])
    last = last.clip(0)
    modes = np.empty((len(time), len(poles)), complex)
    for number, pole in enumerate(poles):
        # dx/dt = pole·x + u from one change to the next is a system of equations with two diagonals.
        kept, gained = _over(pole, np.diff(moments))
        bands = np.array([np.ones(len(moments)), np.r_[-kept, 0]], complex)
        x = scipy.linalg.blas.ztbsv(1, bands, np.r_[0j, gained * levels[:-1]], lower=1, diag=1)
        kept, gained = _over(pole, since)
        modes[:, number] = kept * x[last] + gained * levels[last]
    return (modes @ (residues[:, None] * np.vander(poles, form.zeros + 1, increasing=True))).real


def _over(pole: complex, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a mode keeps of itself over these times, and what it gains from a unit input."""
    if not pole:
        return np.ones_like(seconds), seconds
    kept = np.exp(pole * seconds)
    return kept, (kept - 1) / pole


def free_motions(form: Form, shape: np.ndarray, time: np.ndarray) -> np.ndarray:
    """With a constant, these columns span what it does by itself from a start that is not at rest."""
    every = form._replace(zeros=form.poles + form.integrator - 1)
    return responses(every, np.r_[shape[:-1], 0], (np.zeros(1), np.ones(1)), time)
