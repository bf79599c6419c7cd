"""Tabu search over the discrete variables. `discrete.py` describes the method."""
