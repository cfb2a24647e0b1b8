"""How large a log may be. Each limit is checked before the memory it guards is taken."""

from diffheat.errors import InputError

FILE_BYTES = 250_000_000
TEXT_BYTES = 1_000_000_000  # Of a binary file, whose numbers take more room as text.
LINE_BYTES = 2_000_000
ROWS = 10_000_000
COLUMNS = 2_000
CELLS = 50_000_000
WORKBOOK_BYTES = 400_000_000
WORKBOOK_CELLS = 10_000_000


def check_limit(count: int, limit: int, what: str, source: str) -> None:
    """Refuse a log that has more than `limit` of `what`."""
    if count > limit:
        raise InputError(
            f"{source} has {count:,} {what}; the limit is {limit:,}. "
            "Export a shorter stretch, fewer channels or a lower rate."
        )
