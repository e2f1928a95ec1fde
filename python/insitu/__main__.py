"""The `insitu` command."""

import signal
import sys

from insitu import _insitu


def main() -> None:
    # Python's own handler would not run until the command had finished.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_insitu.main(["insitu", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
