"""The functions that a solver produces, as networks or as tables."""
