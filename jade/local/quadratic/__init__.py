"""The quadratic programmes from which several local methods take their steps."""
