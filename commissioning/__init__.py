"""Setting up a point."""
