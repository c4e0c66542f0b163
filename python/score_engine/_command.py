"""The `engine` command, as pip installs it."""

import signal
import sys

from . import _native


def main() -> int:
    # The command handles Ctrl-C itself while it has work to save, and otherwise ends at once.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.run_command_line(["engine", *sys.argv[1:]])
