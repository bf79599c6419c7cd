"""The steps of a generation, as small pure functions. Equation numbers are Ao and Chi's (2010).

A population is (D, N): variables by members. Trials are (D, K, N). A trial is built as a *move*
from its member, in widths of the box. Moves are float32 in either precision, which doubles the
speed of the operators. Their rounding is relative to the move, not to the point, so a population
converges to the last bit of float64 all the same.
"""
