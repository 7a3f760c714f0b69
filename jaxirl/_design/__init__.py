"""Linear control theory on the desired model, in NumPy. It knows no law."""
