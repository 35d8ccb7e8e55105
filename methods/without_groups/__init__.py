"""Methods that train a network on the classes alone."""
