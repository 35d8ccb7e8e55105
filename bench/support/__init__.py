"""Files, locks, signals and progress. Nothing here knows about machine learning."""
