"""Moves a finished model's logits for its worst group. It needs no torch, so reports use it too."""
