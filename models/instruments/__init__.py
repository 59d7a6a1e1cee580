"""What each instrument's reading means, and how it is calibrated."""
