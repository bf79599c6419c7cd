"""Text, tables and plots, for the library and the studies alike.

Only `tables` loads a terminal library, and a solve does not import it. matplotlib is loaded when
something is drawn.
"""
