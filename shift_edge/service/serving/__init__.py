"""The output side: replies to requests, and published events."""
