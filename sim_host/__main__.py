"""Starts `opf-host`. Its imports take a moment, and Ctrl-C in that moment deserves no traceback."""

import sys


def main() -> None:
    try:
        from sim_host import cli
    except KeyboardInterrupt:
        sys.exit(130)
    cli.main()


if __name__ == "__main__":
    main()
