"""All that is stored."""
