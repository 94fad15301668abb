"""`python scripts/validate.py --help` lists the settings."""

import sys

from neuraldensity.cli.main import run

if __name__ == "__main__":
    run("validate", sys.argv[1:])
