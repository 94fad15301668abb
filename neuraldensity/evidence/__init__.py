"""Closed-loop checks of a controller, its rivals, and the verdict that they add up to."""
