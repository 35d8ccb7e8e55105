"""The networks that `stage1.model` can name, and their weights."""
