"""What the proof needs of training: places to rest, a backup that gets there, and the feedback about its path."""
