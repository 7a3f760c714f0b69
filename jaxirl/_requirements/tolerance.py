"""A limit on the final error."""

from jaxirl._loop.requirements import Requirements
from jaxirl._requirements.protocol import Evidence, Measurement, SignalRequirement, of_the_loop_alone


class Tolerance(SignalRequirement):
    """The RMS error over the last quarter of the run. It takes the place of the usual test of tracking."""

    key = "tolerance"
    is_metric = False

    @classmethod
    def title(cls) -> str:
        return "final error"

    def measured(self, run: Evidence) -> Measurement:
        return Measurement(run.final_error)


def needs_tracking(requirements: Requirements) -> bool:
    """Whether a run must pass the usual test of tracking. Stability and margins by themselves do not ask for it."""
    return not requirements.of_kind(Tolerance) and not of_the_loop_alone(requirements)
