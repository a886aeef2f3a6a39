"""``python -m epicore``."""

import sys

from epicore._cli import main

if __name__ == "__main__":
    sys.exit(main())
