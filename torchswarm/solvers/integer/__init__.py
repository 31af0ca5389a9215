"""Holding limits: local searches over which assets are held, and branch and bound to prove them."""
