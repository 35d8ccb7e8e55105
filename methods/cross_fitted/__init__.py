"""Last-layer methods that fit on all of validation, and are scored out of fold."""
