"""One file for each law or controller."""
