"""Methods that train a network on the groups of the training rows."""
