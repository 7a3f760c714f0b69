"""Cells, sampling, execution and statistics."""
