"""Settings of the whole process, which the command may change and the library may not."""

import atexit
import ctypes
import gc
import platform
import threading

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # The option numbers of glibc's mallopt.


def _report_from_thread(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer raises a failed write again in the main thread, which reports it."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def prepare_process() -> None:
    threading.excepthook = _report_from_thread
    # The libraries hold a million objects, and each full collection walks them all.
    gc.set_threshold(200_000, 20, 50)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        # Otherwise freed tensors go back to the system, and their pages fault in at every step.
        set_option = ctypes.CDLL(None).mallopt
        set_option(_TRIM_THRESHOLD, 2**28)
        set_option(_MMAP_THRESHOLD, 2**25)
