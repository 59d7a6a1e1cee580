"""The entry point of `heatclamp`, which acts before anything slow is imported."""

import signal
import sys


def start() -> None:
    """Run the command line. For `run`, first hold back SIGHUP."""
    if sys.argv[1:2] == ["run"]:
        # SIGHUP would end the daemon while it starts. `run` unblocks it once there is something to reload.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])

    from .main import main  # only now, since loading typer takes long enough for a signal to arrive

    main()
