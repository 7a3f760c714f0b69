"""Advice names flags on the command line, and arguments in Python."""

import contextvars

ON_COMMAND_LINE = contextvars.ContextVar("on_command_line", default=False)
TYPED_COMMAND = contextvars.ContextVar("typed_command", default="")
OUTPUT_FOLDER = contextvars.ContextVar("output_folder", default="FOLDER")


def either(python: str, command_line: str) -> str:
    return command_line if ON_COMMAND_LINE.get() else python


def option(name: str) -> str:
    """An argument that has a flag of the same name."""
    return either(f"{name}=", "--" + name.replace("_", "-"))


def setting(key: str, value: str) -> str:
    """How to set a scenario key, given by its short name. `value` is in Python's spelling."""
    bare = value.strip('"')
    return either(f"{key}={value}", f"--set {key}={bare}")


def command(name: str) -> str:
    return either(f"jaxirl.{name}()", f"jaxirl {name}")


def table_option(name: str) -> str:
    """A choice about how a table is read."""
    key = {"time": "time_column", "column": "columns"}.get(name, name)
    return either(f"reference.{key}", "--" + name.replace("_", "-"))
