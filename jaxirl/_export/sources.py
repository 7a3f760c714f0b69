"""The header, the source and the self-test of an exported controller."""

import re
from typing import NamedTuple

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import one_line
from jaxirl._base.types import Plain
from jaxirl._base.version import VERSION
from jaxirl._base.wording import option
from jaxirl._engine.c_source import CFunction, c_type, initialiser
from jaxirl._export.recording import Recorded
from jaxirl._export.stepper import Stepper
from jaxirl._scenario.labels import Labels

# Names that begin with an underscore belong to the compiler, and a linker need only tell 31 characters apart.
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,24}")
# NAME.h must not hide one of these from the files that include it.
_HEADERS = ("math", "stdio", "stdlib", "string", "stddef", "stdint", "stdarg", "float", "limits", "features", "time")


class Origin(NamedTuple):
    """What the header says of where a controller came from."""

    source: str
    law: str
    labels: Labels


def require_identifier(name: object) -> None:
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name) or name.lower() in _HEADERS:
        raise InputError(
            f"{option('name')} must be a letter and then up to 24 letters, digits or underscores, and no header of the "
            f"C library, but is {name!r}. It begins every name in the C code."
        )


def _remark(text: object) -> str:
    """Text that can neither end a comment, begin another, nor form a trigraph."""
    return re.sub(r"(?<=[*/?])(?=[*/?])", " ", one_line(str(text)[:200]).encode("ascii", "backslashreplace").decode())


def _struct_size(members: list[np.ndarray]) -> int:
    return np.dtype([(str(i), x.dtype, (x.size,)) for i, x in enumerate(members)], align=True).itemsize


class Sources:
    """`files` holds the header and the source by their names, and `state_bytes` is the size of the caller's struct."""

    def __init__(self, name: str, stepper: Stepper, origin: Origin) -> None:
        import jinja2

        wiring = stepper.resumed.policy.wiring
        members = {
            f"s{number}_{re.sub('[^A-Za-z0-9]+', '_', path)[-40:].strip('_')}": value
            for number, (path, value) in enumerate(stepper.state.items())
        }
        inputs = [*(f"state->{member}" for member in members), "y", "r", "sample"]
        function = CFunction(stepper.program, inputs, [*(f"next->{x}" for x in members), "next->u", "sound"], name)
        first_input = stepper.resumed.first_input
        self.state_bytes = _struct_size([np.zeros(2, np.int64), first_input, *members.values()])
        self._environment = jinja2.Environment(
            loader=jinja2.PackageLoader("jaxirl._export", "."),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        self._environment.filters |= {"remark": _remark, "c_type": c_type, "initialiser": initialiser}
        self._environment.globals |= {"name": name, "NAME": name.upper(), "real": c_type(wiring.dt.dtype)}
        facts = {
            "origin": origin,
            "version": VERSION,
            "dt": repr(float(str(wiring.dt))),
            "outputs": origin.labels.at("outputs", range(wiring.model.outputs)),
            "references": origin.labels.at("outputs", wiring.tracked),
            "inputs": origin.labels.at("inputs", range(wiring.model.inputs)),
            "members": members,
            "state_bytes": self.state_bytes,
            "samples": stepper.resumed.samples,
            "first_input": first_input,
            "function": function,
        }
        self.name = name
        self.files = {f"{name}.{ending}": self._filled(f"controller.{ending}", facts) for ending in "hc"}

    def _filled(self, template: str, facts: Plain) -> bytes:
        return self._environment.get_template(f"{template}.jinja").render(facts).encode("ascii")

    def self_test(self, recorded: Recorded) -> dict[str, bytes]:
        return {f"{self.name}_replay.c": self._filled("replay.c", {"recorded": recorded})}
