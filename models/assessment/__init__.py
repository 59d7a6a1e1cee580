"""Questions to the budget: what it is at one operating point, what it assumes, and what would lower it."""
