"""The protocol of a controller, and the one scan of the closed loop."""
