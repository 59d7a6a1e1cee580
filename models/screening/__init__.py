"""Which samples are not to be believed, or not without a warning."""
