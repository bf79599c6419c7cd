"""`--shift-keys N` runs the tests with other random numbers, to find those that pass by luck.

N is added to every key on its way to a solver, so key 0 acts as key N. Keys that were equal stay
equal. The shift does not reach another process or a stored file, and a test that compares with
one of those is marked `unshifted`. All of test_formats.py counts as marked.
"""

import sys

import numpy as np

import jade  # noqa: F401  (loads the modules that take keys)
from jade.support import streams


class ShiftedKeys:
    """A pytest plugin that stands in for `key_words` in each module that imported it."""

    def __init__(self, shift):
        self.shift = shift
        self.current = shift

    def key_words(self, key):
        words = streams.key_words(key)
        offset = np.zeros(words.shape, np.uint32)
        offset[-1] = self.current
        return words + offset

    def pytest_collection_finish(self):
        for module in list(sys.modules.values()):
            takes_keys = getattr(module, "__dict__", {}).get("key_words") is streams.key_words
            if takes_keys and module is not streams:
                module.key_words = self.key_words

    def pytest_runtest_protocol(self, item):
        exempt = item.get_closest_marker("unshifted") or item.path.name == "test_formats.py"
        self.current = 0 if exempt else self.shift
