"""The warnings that reading one file gives."""

from dataclasses import dataclass, field

from bench.support import progress


@dataclass(frozen=True)
class Notes:
    label: str
    quiet: bool = False  # for a table of our own, whose reading no user can change
    said: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.said.append(message)
        if not self.quiet:
            progress.warn(f"{self.label}: {message}")

    def caution(self, message: str) -> None:
        """For what makes scores mislead. Results and tables repeat it."""
        self.cautions.append(message)
        self.warn(message)
