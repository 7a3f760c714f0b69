"""First-order variance-based indices from runs that were drawn for another purpose.

A parameter's index is the share of the outcome's variance that it explains by itself. The runs are sorted into
bins by the parameter, and the variance of the bins' means is taken, less what chance would give.
This is the correlation ratio. SciPy's estimator of the same index needs samples of its own.
"""

import dataclasses

import numpy as np

EXPLAINED = {"meets": "failure", "tracking_rmse": "the final error", "overall_rmse": "the error over the whole run"}
MOST_RUNS = 65_536
_MOST = 0.75
_MOST_BINS = 64
_HEAVY_TAIL = 20
_FEWEST_OF_A_KIND = 5


@dataclasses.dataclass(frozen=True)
class Indices:
    """How much of each outcome each parameter explains.

    Attributes:
        index: by outcome and parameter. One that cannot be told from zero is zero.
        order: the parameters, largest index first. Of equals, one that acts through others comes first.
        resolution: the least index that these runs can tell from zero.
    """

    index: np.ndarray
    order: np.ndarray
    resolution: float


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), values)


def _standardised(outcomes: np.ndarray) -> np.ndarray:
    centred = outcomes - outcomes.mean(axis=1, keepdims=True)
    deviation = centred.std(axis=1, keepdims=True)
    return centred / np.where(deviation > 1e-13 * np.abs(outcomes).max(axis=1, keepdims=True), deviation, np.inf)


def first_order(parameters: np.ndarray, outcomes: np.ndarray, determined: bool = False) -> Indices:
    """`parameters` has a row for each run, and `outcomes` a column. Ranks stand in for a heavy-tailed outcome.

    `determined` says that nothing but the parameters differs between runs, so that a sole one explains all.
    """
    parameters = parameters[:MOST_RUNS]
    outcomes = outcomes[:, :MOST_RUNS].astype(float)
    runs = len(parameters)
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(~(np.mean(_standardised(outcomes) ** 4, axis=1) < _HEAVY_TAIL)):
            outcomes[row] = _ranks(outcomes[row])
    y = _standardised(outcomes)
    bins = int(np.clip(np.sqrt(runs), 2, _MOST_BINS))
    labels = [np.unique(_ranks(column) * bins // runs, return_inverse=True)[1] for column in parameters.T]

    def explained(y: np.ndarray, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index, and each run's mean of its bin."""
        counts = np.bincount(label)
        means = np.add.reduceat(y[:, np.argsort(label)], np.cumsum(counts) - counts, axis=1) / counts
        return 1 - (1 - means**2 @ counts / runs) * (runs - 1) / max(runs - len(counts), 1), means[:, label]

    resolution = min(4 * np.sqrt(2 * (bins - 1)) / max(runs - bins, 1), 1.0)
    index = np.zeros((len(y), len(labels)))
    rest = y.copy()
    for column, label in enumerate(labels):
        share, means = explained(y, label)
        # Bins blur a sharp edge. Where one parameter explains most, neighbouring runs place that edge better.
        if np.any(share > _MOST / 2) and len(np.unique(parameters[:, column])) == runs > bins:
            steps = np.diff(y[:, np.argsort(parameters[:, column])], axis=1)
            finer = 1 - np.mean(steps**2, axis=1) / 2
            share = np.where((share > _MOST / 2) & (finer > _MOST), finer, share)
        index[:, column] = np.where(share > resolution, share, 0)
        rest -= np.where((share > resolution)[:, None], means, 0)
    varying = np.ptp(parameters, axis=0) > 0
    if determined and varying.sum() == 1:
        index = np.outer(y.any(axis=1), varying).astype(float)
    scatter = _standardised(rest**2)
    joint = np.column_stack([explained(scatter, label)[0] + explained(y, label)[0] for label in labels])
    return Indices(index, np.lexsort((-joint, -index)), float(resolution))


def what_to_explain(metrics: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each cell a metric's name and its values: failure where enough runs fail and pass, or else the error."""
    meets, late, whole = (metrics[name] for name in ("meets", "tracking_rmse", "overall_rmse"))
    mixed = np.minimum(meets.sum(axis=1), (~meets).sum(axis=1)) >= _FEWEST_OF_A_KIND
    settled = np.median(late, axis=1) < 1e-6 * np.median(whole, axis=1)
    names = np.where(mixed, "meets", np.where(settled, "overall_rmse", "tracking_rmse"))
    return names, np.where(mixed[:, None], meets, np.where(settled[:, None], whole, late))
