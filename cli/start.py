"""Where the command begins, before anything slow is imported."""

import signal
import sys


def start() -> None:
    if sys.argv[1:2] == ["run"]:
        # SIGHUP would end the daemon. So it waits until `run` has something to reload.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])

    from .main import main

    main()
