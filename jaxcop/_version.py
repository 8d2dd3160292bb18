import time

__version__ = "0.1.0"
IMPORTED_AT = time.time_ns()
"""A source file that is newer than this may differ from the code that is running."""
