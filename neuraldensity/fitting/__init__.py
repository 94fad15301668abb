"""From logs to a model with a bound on its error."""
