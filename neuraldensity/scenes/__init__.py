"""Maps as users give them, and the scenes that are made up for training and for the audit."""
