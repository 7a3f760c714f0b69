"""An uncertain plant from measured logs."""
