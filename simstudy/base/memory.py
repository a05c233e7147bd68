"""Settings of the memory allocator and the garbage collector that make simstudy's processes faster."""

import ctypes
import gc
import importlib
import platform
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the numbers of these options in glibc's `mallopt`
_MEGABYTE = 2**20
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
"""The number of allocations after which the garbage collector runs.

At Python's default of 700, the collector takes a fifth of the time of importing and of drawing figures.
"""


def keep_freed_memory() -> None:
    """Make the process keep freed memory for reuse, and run the garbage collector less often.

    By default, glibc returns each freed array to the system, and getting that memory back takes a fifth of a
    replicate's time. The settings affect the whole process, so only simstudy's command line and its workers use them.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if platform.system() == "Linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_MMAP_THRESHOLD, 16 * _MEGABYTE)
        set_option(_TRIM_THRESHOLD, 64 * _MEGABYTE)


def import_and_freeze(*modules: str) -> None:
    """Import the modules, and exclude all objects that exist so far from garbage collection.

    Otherwise the collector would search those objects for half a second at exit. This affects the whole process, so
    only simstudy's command line and its workers use it, and only before they run any of the user's code.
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
