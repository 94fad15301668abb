"""Evidence about a controller, from closed-loop runs."""
