"""The projection law with the protections of robust adaptive control."""
