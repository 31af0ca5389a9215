"""The compiled dual simplex method."""
