"""The stages before any policy: the game, the margin, and attacks on the live filter."""
