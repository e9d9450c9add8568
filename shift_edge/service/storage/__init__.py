"""The state directory, and the checkpoints in it."""
