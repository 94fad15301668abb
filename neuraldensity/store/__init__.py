"""What is kept of a run, and how older files become today's."""
