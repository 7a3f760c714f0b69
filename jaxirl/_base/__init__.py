"""Errors, limits, text and numerics: nothing here knows about control."""
