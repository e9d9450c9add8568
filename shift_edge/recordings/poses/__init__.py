"""Poses: reading them from files, interpolating them, and pairing them with frames."""
