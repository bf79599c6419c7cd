"""Feasible steps on a Jacobian that is measured seldom, for large models without derivatives."""
