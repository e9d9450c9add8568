"""Flights of an autopilot's own simulator, through the service. docs/design/sitl.md has the method."""
