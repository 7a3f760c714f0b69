"""A folder for each law, with its step, keys, design, diagnostics and advice. Other layers know only `registry`."""
