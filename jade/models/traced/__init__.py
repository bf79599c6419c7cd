"""Models that JAX can trace."""
