"""Analytic scenes and simulated sensors, which give a map an exact truth to be held against."""
