"""Models that are called from Python, on NumPy values."""
