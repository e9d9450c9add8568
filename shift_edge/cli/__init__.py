"""The program `shift-edge`: argument parsing and printing only."""

from .program import main

__all__ = ["main"]
