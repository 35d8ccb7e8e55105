"""Takes a finished run's model or features out of the store."""
