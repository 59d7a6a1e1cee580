"""Plumbing that knows nothing about heat."""
