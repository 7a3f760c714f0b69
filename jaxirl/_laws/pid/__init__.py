"""A PID that is tuned on the desired model, to compare with."""
