"""Model-reference adaptive control, to compare with."""
