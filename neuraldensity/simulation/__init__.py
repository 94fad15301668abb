"""One step, one period, one closed-loop run."""
