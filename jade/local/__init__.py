"""Local solves from one point, as parts: they ask for points and derivatives, and are told."""
