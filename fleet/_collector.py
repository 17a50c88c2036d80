"""Python's garbage collector, which would spend a quarter of a start on walking modules that stay for good."""

import atexit
import gc


def collect_seldom() -> None:
    """Call before the large imports."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
