"""Recordings on disk, read as a stream of posed frames."""
