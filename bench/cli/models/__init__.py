"""Commands for a trained model: where it fails, and what it predicts."""
