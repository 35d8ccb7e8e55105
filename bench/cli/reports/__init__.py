"""The commands that show stored runs."""
