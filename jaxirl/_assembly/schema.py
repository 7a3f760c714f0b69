"""The keys of a scenario, with those of every law, kind of plant and requirement."""

from jaxirl._laws.registry import LAWS
from jaxirl._plants.registry import KINDS
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.keys import Schema

SCHEMA = Schema(
    plant=tuple(keys for kind in KINDS for keys in kind.keys),
    learning=tuple(keys for law in LAWS.values() for keys in law.keys),
    each_loop=tuple(keys for law in LAWS.values() for keys in law.loop_keys),
    requirements=tuple(REQUIREMENTS.values()),
)
