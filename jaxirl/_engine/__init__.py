"""jaxpr → scalar graph → machine code, with the runs in the vector lanes. It knows nothing of control."""
