"""Keep the C library's heaps from growing, and from asking the system for the same pages again."""

import ctypes
import sys
from collections.abc import Callable

_SMALL_RUN_KILOBYTES, _REUSED_BYTES = 550_000, 2**24
_M_ARENA_MAX = -8  # of glibc's malloc.h


def share(threads: int) -> None:
    """One heap for each two threads, so that what one frees serves the other.

    This lasts as long as the process, so it is only for the command, before its first thread.
    """
    if set_option := _of_glibc("mallopt"):
        set_option(_M_ARENA_MAX, (threads + 1) // 2)


def reuse() -> None:
    """glibc hands back any block larger than it has freed before, and then pays for each page."""
    bytes(_REUSED_BYTES)


def trim() -> None:
    """glibc keeps what each thread has freed, so that the peaks of the stages would add up."""
    if hand_back := _of_glibc("malloc_trim"):
        import resource

        if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > _SMALL_RUN_KILOBYTES:
            hand_back(0)


def _of_glibc(name: str) -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
