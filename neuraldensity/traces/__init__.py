"""Recorded disturbances: reading them as people save them, and replaying them."""
