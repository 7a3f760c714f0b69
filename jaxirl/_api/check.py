"""A self-test of the devices that studies will use."""

import jax

from jaxirl._api.result import Result
from jaxirl._laws.registry import LAWS
from jaxirl._reports.check import CheckView
from jaxirl._reports.progress import progress_bar
from jaxirl._study.self_test import LawCheck, check_law


class Check(Result):
    """Whether the devices give the same answers as one plain run at a time on the CPU, in float64.

    Attributes:
        ok: whether every law agrees.
        devices: their names.
        laws: for each its `difference` from the CPU, whether it `agrees`, and its `steps_per_second` on a small plant.
    """

    _saves_report = False

    def __init__(self, devices: list[str], laws: dict[str, LawCheck]) -> None:
        self.devices = devices
        self.laws = laws
        self.ok = all(law["agrees"] for law in laws.values())
        self._view = CheckView(devices, laws)


def check(progress: bool = True) -> Check:
    """Run every built-in law on the devices that a study would use, and hold its answers against the CPU's.

    Args:
        progress: whether to show a progress bar.

    Example:
        >>> jaxirl.check(progress=False).ok
        True
    """
    names = [name for name, law in LAWS.items() if law.compared]
    laws = {}
    with progress_bar("Checking", len(names), progress) as update:
        for name in names:
            laws[name] = check_law(name)
            update(len(laws))
    return Check([f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.local_devices()], laws)
