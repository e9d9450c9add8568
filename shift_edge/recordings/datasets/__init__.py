"""Recordings that are folders of files, one module for each layout."""
