"""Whole jobs on a run folder: solve, resume, evaluate, validate. The commands are thin layers over these."""
