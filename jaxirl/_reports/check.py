"""The report of the self-test."""

import dataclasses

import jax

from jaxirl._base.cores import usable_cores
from jaxirl._base.text import counted, table
from jaxirl._base.types import Plain
from jaxirl._reports.view import View
from jaxirl._study.self_test import LawCheck


@dataclasses.dataclass
class CheckView(View):
    devices: list[str]
    laws: dict[str, LawCheck]

    def facts(self) -> Plain:
        return {
            "ok": all(law["agrees"] for law in self.laws.values()),
            **vars(self),
            "jax": jax.__version__,
            "backend": jax.default_backend(),
            "cores": usable_cores(),
        }

    def summary(self) -> str:
        verdict = "Every law gives the same answers here as on the CPU in float64."
        if failed := ", ".join(name for name, law in self.laws.items() if not law["agrees"]):
            verdict = f"Do not trust these devices: {failed} failed. Set JAX_PLATFORMS=cpu to do without them."
        rows = [
            [name, "yes" if x["agrees"] else "NO", f"{x['difference']:.0e}", f"{x['steps_per_second'] / 1e6:.3g}"]
            for name, x in self.laws.items()
        ]
        lines = [
            verdict,
            f"JAX {jax.__version__} on {', '.join(self.devices)}, with {counted(usable_cores(), 'CPU core')}",
            table(["law", "agrees", "largest difference", "million steps/s on a lag"], rows),
            *(f"{name}: {law['error']}" for name, law in self.laws.items() if "error" in law),
        ]
        return "\n".join(lines)
