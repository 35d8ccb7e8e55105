"""What became of the work that commands took on. Imports no torch."""
