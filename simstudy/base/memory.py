"""How the process gets its memory."""

import ctypes
import gc
import importlib
import platform
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MEGABYTE = 2**20
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
"""At Python's own 700, the collector takes a fifth of the time of importing and of drawing figures."""


def keep_freed_memory() -> None:
    """glibc hands each freed array back to the system, and faulting it in again takes a fifth of a replicate.

    This changes the whole process, so it is for our own: the command line and the workers.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if platform.system() == "Linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_MMAP_THRESHOLD, 16 * _MEGABYTE)
        set_option(_TRIM_THRESHOLD, 64 * _MEGABYTE)


def import_for_good(*modules: str) -> None:
    """Import, and spare the collector all that exists so far. It would search that for half a second at the exit.

    This too is for our own processes, and before they run any code of the user's.
    """
    if sys.modules.keys() >= set(modules):
        return
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
