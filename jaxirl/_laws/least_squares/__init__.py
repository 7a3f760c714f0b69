"""Learning from zero, through a least-squares fit."""
