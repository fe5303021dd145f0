"""The `rtpbed` command."""

import signal
import sys
from pathlib import Path

from . import _child, _native


def main() -> None:
    """Run the command line with this process's arguments, and exit."""
    # Python's handlers would run only once the command has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    called = Path(sys.argv[0]).absolute()
    script = called if called.name == "rtpbed" else _child.script()
    sys.exit(_native.main(["rtpbed", *sys.argv[1:]], script, _native.__file__))


if __name__ == "__main__":
    main()
