"""Other people's simulators, as a source of logs and as the true plant."""
