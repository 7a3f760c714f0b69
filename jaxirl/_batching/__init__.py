"""The compiler: jaxpr rewriting, layouts, tiles and devices. It changes speed, and never a result."""
