"""Text, tables and plots, for the library and the studies alike.

Only `tables` and `plots` load a terminal or plotting library, and a solve imports neither.
"""
