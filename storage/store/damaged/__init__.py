"""Reading what is left of a damaged store, page by page."""
