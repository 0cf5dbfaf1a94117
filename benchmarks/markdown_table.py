"""Tables in Markdown, printed a row at a time, since a row may take minutes."""

from collections.abc import Iterable


def print_head(*columns: str) -> None:
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def listed(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"
