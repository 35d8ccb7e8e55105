"""Making the most of a few attribute labels. docs/few-labels.md describes it."""
