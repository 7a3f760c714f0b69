"""Stored results."""

from pathlib import Path

from jaxirl._api.run import Run
from jaxirl._api.scenario import Scenario
from jaxirl._api.study_result import Study
from jaxirl._base.types import PathLike
from jaxirl._files.results import read_dataset


def load(path: PathLike, scenario: Scenario | None = None) -> Run | Study:
    """Open a stored run or study.

    Args:
        path: its folder, or its .nc file.
        scenario: the scenario again, if it has Python functions or a custom law and you want to replay it.

    Example:
        >>> jaxirl.run(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}).save("first", figures=None)
        >>> jaxirl.load("first").tracks
        True
    """
    data = read_dataset(Path(path))
    return Study(data, scenario) if data.attrs["kind"] == "study" else Run(data, scenario)
