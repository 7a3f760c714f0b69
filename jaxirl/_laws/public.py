"""What the public API takes from particular laws: the ways in for a user's own, and the check of the theorem."""

from jaxirl._laws.own.user import CustomController
from jaxirl._laws.projection.contraction import weight_errors
from jaxirl._laws.three_loops.update import Law, Transition, Weights

__all__ = ["CustomController", "Law", "Transition", "Weights", "weight_errors"]
