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
        found = self.exported
        tried = f"The self-test was not run here. Build and run {list(found.files)[-1]} with a C compiler."
        if found.largest_difference is not None:
            tried = (
                f"In the self-test of {found.samples:,} samples, the largest difference from the simulation is "
                f"{found.largest_difference:.2g} of the input's size, where {found.tolerance:g} is allowed."
            )
        lines = [
            f"Wrote {', '.join(found.files)} in {self.folder}.",
            f"In {found.dtype}, its state has {found.state_bytes:,} bytes, and a step at most {found.operations:,} "
            "operations.",
            tried,
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in found.warnings), *noted(self.notes)])
