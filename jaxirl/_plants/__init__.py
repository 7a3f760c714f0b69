"""Every kind of plant behind one protocol, and the references, disturbances and imperfections round it."""
