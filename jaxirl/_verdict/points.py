"""The margins of one loop at each of its points, by name."""

import dataclasses

import numpy as np

from jaxirl._design.margins import LoopAnalysis
from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._scenario.labels import Labels
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.record import MarginsRecord, PointRecord


class Points:
    """The margins at every point of one stable loop, in each of its conditions."""

    @np.errstate(all="ignore")
    def __init__(self, final: FinalLoop, labels: Labels) -> None:
        self.analyses = []
        self.records = []
        for each in final.conditions:
            linear, dt = each.truest
            analysis = LoopAnalysis(linear.open_loops(), dt, final.requirements.at_measurements)
            inputs = labels.at("inputs", range(analysis.responses.inputs))
            measurements = labels.at("outputs", analysis.responses.measurements.tolist())
            for point, label in enumerate([*inputs, *measurements]):
                kind = "input" if point < len(inputs) else "measurement"
                margins = dataclasses.asdict(analysis.of_first([point]))
                self.records.append(PointRecord(name=label.name + each.when, kind=kind, **margins))
            self.analyses.append(analysis)

    def _weakest(self, values: list[np.ndarray], is_minimum: bool = True) -> str:
        """The name of the point with the worst of these values. The first wins if only rounding tells them apart."""
        badness = np.hstack(values)[0] * (-1 if is_minimum else 1)
        return self.records[int(np.argmax(np.isclose(badness, badness.max(), 1e-6, 0)))].name

    @np.errstate(all="ignore")
    def weakest_for(self, requirement: MarginRequirement) -> str:
        """Where the loop has least of that margin. A loop of one point needs no name for it."""
        if len(self.records) == 1:
            return ""
        at_each = [requirement.at_each_point(each) for each in self.analyses]
        worst = (np.min if requirement.is_minimum else np.max)([requirement.measured(x) for x in self.analyses])
        if np.isclose(np.hstack(at_each), worst, 1e-3).any():
            return self._weakest(at_each, requirement.is_minimum)
        return "all points together"

    @np.errstate(all="ignore")
    def margins(self) -> MarginsRecord:
        records = self.records
        return MarginsRecord(
            gain=(max(x.gain[0] for x in records), min(x.gain[1] for x in records)),
            **{name: min(getattr(x, name) for x in records) for name in ("phase", "delay", "disk")},
            at=self._weakest([each.disk for each in self.analyses]),
            multiloop=min(float(each.multiloop[0]) for each in self.analyses),
            points=records,
        )
