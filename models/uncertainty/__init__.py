"""The budget: its terms, and how they combine into U."""
