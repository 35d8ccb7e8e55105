"""What a config file asks for, with the names and the order that it gives rows and columns."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bench.report.entries import Entry, requested, widest
from bench.store.config import Request
from bench.store.results import Store


@dataclass(frozen=True)
class Asked:
    request: Request
    variant: str  # the name of its grid, if that has one
    title: str  # of its row


@dataclass(frozen=True)
class Experiment:
    asked: Sequence[Asked]  # in the file's order
    datasets: Mapping[str, str] = field(default_factory=dict)  # titles, by name
    caption: str | None = None
    label: str | None = None

    def entries(self, store: Store) -> list[Entry]:
        rows: dict[tuple[str, str, str], list[Request]] = defaultdict(list)
        for own in self.asked:
            rows[own.request.trials[0].method, own.variant, own.title].append(own.request)
        columns = list(dict.fromkeys(own.request.trials[0].dataset for own in self.asked))
        entries = []
        for index, ((_, variant, title), requests) in enumerate(rows.items()):
            for entry in requested(store, widest(requests)):
                config = entry.config
                column = self.datasets.get(config.dataset, config.dataset_title)
                config = replace(config, method_title=title, dataset_title=column)
                place = index, columns.index(config.dataset)
                entries.append(replace(entry, config=config, variant=variant, place=place))
        return entries
