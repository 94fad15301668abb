"""`python scripts/fit.py --help` lists the settings."""

import sys

from neuraldensity.cli.main import run

if __name__ == "__main__":
    run("fit", sys.argv[1:])
