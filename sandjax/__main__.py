"""The process of the `sandjax` command, or of `python -m sandjax`."""

import sys
import warnings

from .studies.cli import main


def run() -> None:
    """Run the command and exit. The process is ours, so its warnings may take our form."""
    warnings.formatwarning = lambda message, *_, **__: f"sandjax: warning: {message}\n"
    sys.exit(main())


if __name__ == "__main__":
    run()
