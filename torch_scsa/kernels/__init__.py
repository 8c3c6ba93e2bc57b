"""Numba versions of the loops of `auto`, for one real matrix on a CPU. Private.

Each stands in for a torch step of the same name, and takes its constants and rules from there.
"""

import time

# A source that changes after this is not the one that a kernel would be compiled from.
IMPORTED_AT = time.time()
