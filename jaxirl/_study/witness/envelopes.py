"""Whether the upsets of some trials die away, from their extremes in each chunk of samples."""

import numpy as np
from jaxtyping import Bool, Float

# Motion under this share of the upset is only numerical noise.
NOISE = 1e-6
# An upset has died away at this share of its peak, and has run away at this multiple of its early size.
_GONE = 1e-3
_RUNAWAY = 100
# At the end of a trial it is enough to shrink by this factor from one quarter to the next, or to be small and to have
# grown by less than the second factor, as noise may.
_SHRINKING = 0.99
_NOISE_VARIES = 3


class Envelopes:
    """The extremes of the deviations of some trials in each chunk, as shares of the upset."""

    def __init__(self, trials: int, noise: Float[np.ndarray, " signals"]) -> None:
        self._shape = trials, len(noise)
        self._noise = noise
        self._lows: list[np.ndarray] = []
        self._highs: list[np.ndarray] = []

    def add(self, rows: np.ndarray, deviations: Float[np.ndarray, "trials chunk signals"]) -> None:
        along_time = np.ascontiguousarray(deviations.transpose(0, 2, 1))
        for kept, extremes in ((self._lows, along_time.min(axis=2)), (self._highs, along_time.max(axis=2))):
            kept.append(np.zeros(self._shape))
            kept[-1][rows] = extremes

    def _swing(self, chunks: slice) -> np.ndarray:
        """A swing and not a size, since an integrator that feeds nothing back may keep an offset."""
        return np.max(self._highs[chunks], axis=0) - np.min(self._lows[chunks], axis=0)

    def outcomes(self, is_last: bool) -> tuple[Bool[np.ndarray, " trials"], Bool[np.ndarray, " trials"]]:
        """Which trials have died away, and which will not."""
        quarter = max(len(self._lows) // 4, 1)
        late = self._swing(slice(-quarter, None))
        earlier = self._swing(slice(-2 * quarter, -quarter))
        peak = self._swing(slice(None))
        small = late <= _GONE * peak
        gone = (late <= self._noise) | (small & (late <= earlier))
        if is_last:
            # A signal that the upset hardly reaches has only the noise of the others, which comes and goes.
            small |= late <= NOISE * peak.max(axis=1, keepdims=True)
            gone |= (late <= _SHRINKING * earlier) | (small & (late <= _NOISE_VARIES * earlier))
            return gone.all(axis=1), ~gone.all(axis=1)
        first = np.maximum(self._swing(slice(quarter)).max(axis=1), 1)
        return gone.all(axis=1), ~(late.max(axis=1) <= _RUNAWAY * first)

    def keep_growing(self) -> Bool[np.ndarray, " trials"]:
        quarter = len(self._lows) // 4
        swings = [self._swing(slice(-quarter * k, -quarter * (k - 1) or None)) for k in (3, 2, 1)]
        return keeps_growing(np.array(swings), self._noise)


def keeps_growing(sizes: Float[np.ndarray, "3 trials signals"], noise: np.ndarray) -> Bool[np.ndarray, " trials"]:
    """Whether any signal of a trial overflows, or grows through its last three quarters, as a limit cycle does not."""
    grows = np.all(sizes[:-1] < _SHRINKING * sizes[1:], axis=0) & (sizes[0] > noise)
    return np.any(grows | ~np.isfinite(sizes[-1]), axis=1)
