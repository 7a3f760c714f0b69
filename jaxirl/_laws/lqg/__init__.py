"""LQG with integral action, to compare with."""
