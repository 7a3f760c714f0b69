"""Searches over many simulations: tuning, stress and margins."""
