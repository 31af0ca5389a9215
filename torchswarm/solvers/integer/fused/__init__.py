"""The compiled searches over holdings, on top of the active-set kernel."""
