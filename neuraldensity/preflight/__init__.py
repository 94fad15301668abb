"""What is checked of a problem before training."""
