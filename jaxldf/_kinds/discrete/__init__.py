"""Any process in discrete time."""
