"""Sensor feeds. Each reads one vendor's SDK, and runs as a client of the service."""
