"""How values, seeds and an entry's caveats are put into words."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Self

from bench.report.entries import Entry
from bench.store.config import format_seeds
from bench.store.selection import OWN_RULE, implied_rule

_ERROR_CHARACTERS = 160
_LOG_LOSS = "log loss"
_RULES = {
    "worst-group": "validation worst-group accuracy",
    "worst-class": "validation worst-class accuracy",
    "mean": "validation mean accuracy",
    OWN_RULE: "the method's own validation score",
    _LOG_LOSS: "validation log loss",
}


class Note(str):
    """A sentence with another form for short notes. An empty form is left out."""

    short: str

    def __new__(cls, text: str, short: str = "") -> Self:
        note = super().__new__(cls, text)
        note.short = short
        return note


def spell(value: Any) -> str:
    """A setting's value, as one would write it after --set."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return ",".join(map(spell, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def assignments(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={spell(value)}" for key, value in settings.items())


def bare(file: str) -> str:
    """Without the suffixes of its format."""
    return re.sub(r"(?<=[^/.])(\.[A-Za-z][A-Za-z0-9]{0,10})(\.(gz|bz2|xz|zip|zst))?$", "", file)


def titled(title: str, detail: str) -> str:
    return f"{title} ({detail})" if detail else title


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def named_seeds(seeds: Iterable[int]) -> str:
    seeds = list(seeds)
    return f"seed{'s' if seeds[1:] else ''} {format_seeds(seeds)}"


def counted_seeds(seeds: Iterable[int]) -> str:
    seeds = list(seeds)
    return f"{count(len(seeds), 'seed')} ({format_seeds(seeds)})"


def selection_note(labelled: Iterable[tuple[str, Entry]]) -> list[str]:
    """The commonest rule, and who goes by another. Empty until a run has finished."""
    users: dict[str, dict[str, None]] = defaultdict(dict)
    asked: set[str] = set()  # the rules of all, if --select named one
    labelled = list(labelled)
    if any(entry.select for _, entry in labelled):
        asked = {entry.rule for _, entry in labelled}
    for label, entry in labelled:
        details = [result.content.get("details", {}) for result in entry.results.values()]
        if details:
            by_loss = entry.trials == 1 and details[0].get("chosen_by") == _LOG_LOSS
            users[_LOG_LOSS if by_loss else entry.rule][label] = None
    if not users:
        return []
    usual, *others = sorted(users, key=lambda rule: (-len(users[rule]), rule != "worst-group"))
    exceptions = (f"; for {', '.join(users[rule])} by {_RULES[rule]}" for rule in others)
    note = f"Selection, where there is any, is by {_RULES[usual]}{''.join(exceptions)}."
    return [Note(note, f"Selection is by {_RULES[asked.pop()]}." if len(asked) == 1 else "")]


def plain_search_note(entry: Entry) -> str:
    """Of a search with nothing to remark on."""
    keys = ", ".join(entry.request.searched)
    where = " on each seed's own split" * entry.request.chooses_by_seed
    return f"Best of {entry.trials} trials over {keys}, by {_RULES[entry.rule]}{where}."


def _search_note(entry: Entry) -> str:
    choice, note = entry.choice, plain_search_note(entry).removesuffix(".")
    own_rules, remarks = (None, implied_rule(entry.config)), []
    if entry.config.select is None and entry.request.select not in own_rules:
        note += "; that rule chose nothing within a trial"
    if choice and choice.seeds != tuple(entry.results):
        note += f" on {named_seeds(choice.seeds)}"
    if choice and choice.passed_over:
        remarks.append(f"{count(choice.passed_over, 'flagged trial')} scored higher")
    if choice and choice.unfinished:
        remarks.append(
            f"provisional, with {count(choice.unfinished, 'trial')} unfinished or failed"
        )
    short = f"Search: {'; '.join(remarks)}." if remarks else ""
    return Note(f"{'; '.join([note, *remarks])}.", short)


def usual_trials(entries: Iterable[Entry]) -> int:
    counts = Counter(entry.trials for entry in entries)
    return max(counts, key=lambda trials: (counts[trials], trials), default=1)


def trials_caveat(entry: Entry, usual: int) -> list[str]:
    """For short notes, which give the usual search once."""
    short = f"Best of {entry.trials} trials." if entry.trials > 1 else "No search."
    return [Note("", short)] * (entry.trials != usual)


def caveats(entry: Entry) -> list[str]:
    """Its method's note, its search, and each thing that is missing, failed or flagged."""
    notes = [entry.config.method_note] if entry.config.method_note else []
    notes += [_search_note(entry)] if entry.trials > 1 else []
    if entry.unrepeated:
        notes.append(f"Not yet replaced after --force: {named_seeds(entry.unrepeated)}.")
    if entry.may_be_trial:
        notes.append(
            "Copied here without the record of its command, so it may be one trial of a search."
        )
    if entry.superseded:
        notes.append("An earlier release got these runs wrong. Use the corrected row instead.")
    if entry.missing:
        notes.append(f"Missing: {named_seeds(entry.missing)}.")
    failed = defaultdict(list)
    for seed, failure in entry.failures.items():
        reason = _brief(failure.error) if failure.state == "failed" else ""
        failed[failure.state, reason].append(seed)
    for (state, reason), seeds in failed.items():
        notes.append(f"{state.capitalize()}: {titled(named_seeds(seeds), reason)}.")
    for flag, seeds in entry.flags.items():
        notes.append(f"Flagged: {named_seeds(seeds)} ({flag}).")
    return notes


def _brief(error: str) -> str:
    text = " ".join(error.split()).removesuffix(".")
    return text if len(text) <= _ERROR_CHARACTERS else f"{text[:_ERROR_CHARACTERS]}..."
