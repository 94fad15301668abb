"""The commands. Nothing here imports torch until a configuration has been accepted."""
