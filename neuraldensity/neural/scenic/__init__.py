"""Training for a problem with a scene."""
