"""An audit or a model, applied to a file or to a finished run."""
