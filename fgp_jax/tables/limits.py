"""Sizes beyond which a file is refused at once. docs/file-formats.md states them."""

from fgp_jax.errors import InputError

TABLE_BYTES = 256 * 2**20
SPACE_BYTES = 2**20
COLUMNS = 100_000
CELLS = 20_000_000
# Excel's own limits.
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
# The square of any larger value overflows. Solvers write such values to mean failure.
LARGEST = 1e150


def require_within(source: object, count: int, limit: int, unit: str) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise InputError(f"{source}: over the limit of {limit:,} {unit}")
