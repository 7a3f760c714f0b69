"""The second witness: simulations of the step itself that confirm a pass, and rest on no linearisation."""
