"""Methods that fit a head on stage 1's features."""
