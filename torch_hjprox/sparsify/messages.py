"""Lays out the lists and tables that users read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

_MOST_REASONS = 12


def listed(names: list[str], most: int = 8) -> str:
    """Joins names for a message, without letting a large model fill the screen."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def staying(skipped: Mapping[str, str], how: str = "dense") -> str:
    """Returns a line for each reason why weights are left out, with their names."""
    names: dict[str, list[str]] = {}
    for name, why in skipped.items():
        names.setdefault(why, []).append(name)
    lines = (f"These stay {how}, each because {why}: {listed(n)}." for why, n in names.items())
    return "\n".join(lines)


def with_reasons(message: str, skipped: Mapping[str, str]) -> str:
    """Follows a message with the reason why each of the first weights is left out."""
    lines = [f"{name.removesuffix('.weight')}: {why}." for name, why in skipped.items()]
    if len(lines) > _MOST_REASONS:
        lines[_MOST_REASONS:] = [f"... and {len(lines) - _MOST_REASONS} more."]
    return "\n  ".join([message, *lines])


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligns the first column left, and the others right. Only whole columns are shown."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=False)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for name, *rest in rows
    )
