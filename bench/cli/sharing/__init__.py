"""Commands that pass runs on, check them and thin them out."""
