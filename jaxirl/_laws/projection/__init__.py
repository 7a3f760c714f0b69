"""The paper's projection law."""
