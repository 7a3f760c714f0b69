"""Ways to make the linear analysis wrong, and what `run` then says of loops that miss their margins by a fifth."""

import dataclasses
import functools
from unittest import mock

import numpy as np
import structured_loops

import jaxirl
from jaxirl._design.margins import LoopAnalysis, Margins
from jaxirl._design.open_loops import OpenLoops
from jaxirl._verdict.linearisation import Linearisation

_OPEN_LOOPS = Linearisation.open_loops
_CROSSINGS = Margins._crossings
_PEAK = Margins._peak


def _with_loops(change):
    return functools.partial(mock.patch.object, Linearisation, "open_loops", lambda self: change(_OPEN_LOOPS(self)))


def _halved(loops):
    return dataclasses.replace(loops, B=loops.B / 2)


def _without_crossings(self, function):
    return tuple(each[:0] for each in _CROSSINGS(self, function))


FAULTS = {
    "delays are forgotten": _with_loops(lambda loops: dataclasses.replace(loops, delays=0 * loops.delays)),
    "the plant's gain is halved": _with_loops(_halved),
    "measurements are left out": functools.partial(
        mock.patch.object, OpenLoops, "fed_back", lambda self: np.zeros(0, int)
    ),
    "crossings are missed": functools.partial(mock.patch.object, Margins, "_crossings", _without_crossings),
    "peaks are too low": functools.partial(mock.patch.object, Margins, "_peak", lambda *given: _PEAK(*given) / 2),
    "channels change one at a time": functools.partial(
        mock.patch.object, LoopAnalysis, "multiloop", property(lambda self: self.disk.max(axis=1))
    ),
}


def outcomes(seed, fault):
    """For each margin that the loop misses by a fifth: True if it passes, None if it is not decided."""
    if (truth := structured_loops.true_margins(seed)) is None:
        return {}
    missed = structured_loops.limits(truth[1], 1.25)
    with FAULTS[fault]():
        run = jaxirl.run(structured_loops.structured_loop(seed).scenario(**structured_loops.EASY | missed))
    return {key: each["met"] for key, each in run.to_dict()["requirements"].items() if key in missed}


def false_passes(seed):
    return [f"{key} passes if {fault}" for fault in FAULTS for key, met in outcomes(seed, fault).items() if met]
