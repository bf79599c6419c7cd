"""Child processes that do not outlive their parent."""

import multiprocessing
import os
import signal
import threading


def follow_parent() -> None:
    """Call first in a child. It leaves Ctrl-C to the parent, and ends if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
