"""What signals do while a command starts, before it has set handlers of its own."""

import os
import signal


def guard_the_start(*, serves: bool) -> None:
    """Make SIGTERM end the process even as PID 1, and keep SIGHUP from ending a server.

    The kernel drops a signal to PID 1 that has no handler, but keeps one that is blocked. So the image
    starts Python with both blocked, and they are let in here.
    """
    if not hasattr(signal, "SIGHUP"):  # Windows
        return
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    if serves:  # it asks for a reload, and a server that starts has yet to read its files
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM, signal.SIGHUP])
