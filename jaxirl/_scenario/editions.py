"""The editions of the automatic rules. A stored result names its own, so that it replays as it ran."""

import dataclasses
from typing import Final

# Of scenario files, and of results, study folders and saved controllers.
SCENARIO_FORMAT = 1
RESULT_FORMAT = 4
RULES: Final = 4


@dataclasses.dataclass(frozen=True)
class Rules:
    """What the rules take account of. Code asks for one of these, and never for the number of an edition.

    Attributes:
        imperfections: the design allows for delay, noise, limits, and what upsets an output that is only held.
        edges: the edges of a reference count as steps, and not as speed.
        physical_spread: a study varies a transfer function's gain and time constants, and not its matrices.
        lean_sampling: an entry that does not vary takes no dimension of a Sobol or Latin hypercube sample.
        disturbances: the design allows for process noise, loads and tolerances, and the guarded law tells a
            disturbance from a wrong model.
        continuous: a controller with no sample time is judged as the continuous one that it is.
        physical_signs: a draw that takes a lag or a mass through zero is no plant.
        exact_delays: a sensor's or an input's delay is a true dead time, and no interpolation between samples.
        smooth_changes: the output of a transfer function does not jump when its coefficients change.
        correlated_values: a correlation is of the drawn values, and not of the factors on their nominal values.
        nyquist_gain: the sample time is short enough for a fast derivative not to make the sampled loop ring.
    """

    imperfections: bool = True
    edges: bool = True
    physical_spread: bool = True
    lean_sampling: bool = True
    disturbances: bool = True
    continuous: bool = True
    physical_signs: bool = True
    exact_delays: bool = True
    smooth_changes: bool = True
    correlated_values: bool = True
    nyquist_gain: bool = True


_THIRD = Rules(exact_delays=False, smooth_changes=False, correlated_values=False, nyquist_gain=False)
_SECOND = dataclasses.replace(_THIRD, disturbances=False, continuous=False, physical_signs=False)
_FIRST = dataclasses.replace(_SECOND, imperfections=False, edges=False, physical_spread=False, lean_sampling=False)
EDITIONS = {1: _FIRST, 2: _SECOND, 3: _THIRD, RULES: Rules()}
