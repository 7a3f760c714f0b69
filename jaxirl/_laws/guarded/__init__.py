"""The designed controller, with a fitted one that takes over if it must."""
