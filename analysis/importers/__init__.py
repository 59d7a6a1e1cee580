"""Reading other loggers' files."""
