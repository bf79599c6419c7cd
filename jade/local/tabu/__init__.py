"""Tabu search over the discrete variables."""
