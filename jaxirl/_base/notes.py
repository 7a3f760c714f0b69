"""What a user is told beside a result."""

import enum
from typing import NamedTuple


class NoteKind(enum.Enum):
    """Code goes by the kind of a note, and only people by its wording."""

    TASK = "about the plant or the controller"
    IMPOSSIBLE = "no controller can do what is asked"
    DESIGN = "about the automatic design"


class Note(NamedTuple):
    text: str
    kind: NoteKind = NoteKind.TASK
