"""The long mode of the tests that search. It prints whatever it finds, and exits with 1 if there is anything.

    python scripts/search.py [PART ...] [--count 2000] [--first 0]

`loops` and `structured` take COUNT random loops, `signing` and `forms` a quarter as many, `more` and `faulty` a tenth,
and `continuous`, `changes` and `slower` a twentieth. `keys` takes every key under every law. It needs the `test` extra.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import analysis_faults  # noqa: E402
import random_loops  # noqa: E402
import schema_walk  # noqa: E402
import structured_loops  # noqa: E402

CHECKS: dict[str, tuple[Callable[[int], list[str]], int]] = {
    "loops": (random_loops.against_python_control, 1),
    "signing": (random_loops.signing_off, 4),
    "forms": (random_loops.forms_and_disturbances, 4),
    "continuous": (random_loops.against_the_continuous_loop, 20),
    "changes": (random_loops.changes_that_must_not_matter, 20),
    "structured": (structured_loops.margins_at_every_point, 1),
    "slower": (structured_loops.slower_rates, 20),
    "more": (structured_loops.more_never_helps, 10),
    "faulty": (analysis_faults.false_passes, 10),
}


def complaints(part: str, first: int, count: int) -> Iterator[list[str]]:
    if part == "keys":
        for law, key in itertools.product(schema_walk.LAWS, schema_walk.KEYS):
            yield [f"{key} is ignored under {law}"] if schema_walk.is_ignored(key, law) else []
        return
    check, fewer = CHECKS[part]
    for seed in range(first, first + max(count // fewer, 1)):
        try:
            yield [f"seed {seed}: {text}" for text in check(seed)]
        except Exception as error:  # A crash is a finding too, and the search goes on.
            yield [f"seed {seed}: {type(error).__name__}: {error}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    total = 0
    for part in given.parts or [*CHECKS, "keys"]:
        tried = faulty = 0
        for found in complaints(part, given.first, given.count):
            tried += 1
            faulty += bool(found)
            for text in found:
                print(f"{part}, {text}", flush=True)
        print(f"{part}: {faulty} of {tried} had a fault", flush=True)
        total += faulty
    sys.exit(bool(total))
