"""`python scripts/check.py --help` lists the settings."""

import sys

from neuraldensity.cli.main import run

if __name__ == "__main__":
    run("check", sys.argv[1:])
