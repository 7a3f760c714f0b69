"""An update law of the user's own."""
