"""A scenario, a plant and a law put together into a `Simulation`."""
