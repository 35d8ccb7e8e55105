"""What is on disk under --out. Imports no torch."""
