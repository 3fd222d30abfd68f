"""A disk that takes no more, for this process."""

import resource
import sys
from contextlib import contextmanager
from unittest import mock


@contextmanager
def full_disk(after_bytes=0):
    """No file can grow past this size. Empty ones can be made, as on a disk that is really full."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Python would leave the bytecode of a late import cut short.
    with mock.patch.object(sys, "dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (after_bytes, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
