"""What several kinds of process are built from."""
