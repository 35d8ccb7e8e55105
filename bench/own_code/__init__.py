"""Users' methods and datasets that are in no package: what identifies and carries their code."""
