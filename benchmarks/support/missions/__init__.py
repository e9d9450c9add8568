"""Simulated flights from take-off to landing. docs/design/missions.md has the method."""
