"""Tell Python plants, references and laws apart, so that a study never resumes with other code."""

import hashlib
import json

import jax
import numpy as np

from jaxirl._base.types import Plain
from jaxirl._scenario.identity import function_digests
from jaxirl._study.definition import Definition


def record_of(definition: Definition) -> Plain:
    """Everything that decides a study's results, with a digest of every operation and constant of its code."""
    specification = definition.specification
    code: Plain = function_digests(specification)
    if specification.code.law or specification.code.controller:
        policies = [cell.simulation.controller for cell in definition.grid.cells]
        numbers = jax.tree.leaves([policy.users_numbers() for policy in policies])
        code["controller"] = sorted({policy.wiring.identity for policy in policies})
        code["numbers"] = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in numbers)).hexdigest()[:32]
    return definition.record() | ({"code": code} if code else {})


def fingerprint(record: object) -> str:
    """Equal for records that differ only in the order of keys, or as 1 does from 1.0."""
    numbers_alike = json.loads(json.dumps(record), parse_int=lambda text: float(text) if len(text) < 16 else text)
    return hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()
