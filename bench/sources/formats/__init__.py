"""File formats: from a user's file or folder to named columns or arrays."""
