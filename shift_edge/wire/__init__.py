"""What the service and its clients share: the protocol, addresses and CURVE keys."""
