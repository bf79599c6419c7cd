"""Solvers, composed from operators."""
