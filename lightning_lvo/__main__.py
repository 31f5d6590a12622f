"""``python -m lightning_lvo``."""

import sys

from lightning_lvo.review.cli import main

if __name__ == "__main__":
    sys.exit(main())
