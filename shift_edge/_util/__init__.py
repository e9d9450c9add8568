"""Helpers that several packages share. They are not part of the API."""
