"""What is said of an exported controller."""

import dataclasses
from pathlib import Path

from jaxirl._base.types import Plain
from jaxirl._export.exporting import Exported
from jaxirl._reports.choices import noted
from jaxirl._reports.view import View


@dataclasses.dataclass
class ExportView(View):
    exported: Exported
    folder: Path
    notes: list[str]

    def facts(self) -> Plain:
        return self.exported._asdict() | {
            "files": list(self.exported.files),
            "out": str(self.folder),
            "notes": self.notes,
        }

    def summary(self) -> str:
        exported = self.exported
        tried = f"The self-test was not run here. Build and run {list(exported.files)[-1]} with a C compiler."
        if exported.largest_difference is not None:
            tried = (
                f"In the self-test of {exported.samples:,} samples, the largest difference from the simulation is "
                f"{exported.largest_difference:.2g} of the input's size, where {exported.tolerance:g} is allowed."
            )
        lines = [
            f"Wrote {', '.join(exported.files)} in {self.folder}.",
            f"In {exported.dtype}, its state has {exported.state_bytes:,} bytes, and a step at most "
            f"{exported.operations:,} operations.",
            tried,
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in exported.warnings), *noted(self.notes)])
