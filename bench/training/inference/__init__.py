"""Fast features from a network that is not being trained."""
