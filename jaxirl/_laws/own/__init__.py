"""The controller of a scenario's `[controller]` section."""
