"""`python -m formc`."""

import sys

from formc.cli import main

if __name__ == "__main__":
    sys.exit(main())
