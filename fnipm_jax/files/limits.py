"""The sizes past which a file is refused."""

from dataclasses import dataclass

from fnipm_jax.files.errors import LineError
from fnipm_jax.runtime import memory


@dataclass(frozen=True)
class Limits:
    """The largest file and problem that `read` accepts.

    Attributes:
        file_bytes: size of the file after decompression.
        rows: constraints of an LP, QP or CBF model, or m of an SDP.
        columns: variables of an LP, QP or CBF model, or blocks of an SDP.
        nonzeros: coefficients listed in the file, linear and quadratic.
        block_entries: total storage of an SDP's blocks: p² for a block of order p, p for a diagonal one.
    """

    file_bytes: int = 256 * 2**20
    rows: int = 2_000_000
    columns: int = 2_000_000
    nonzeros: int = 20_000_000
    block_entries: int = 200_000_000

    def check(self, field: str, count: int) -> None:
        """Refuse a count above the limit named `field`."""
        limit = getattr(self, field)
        if count > limit:
            raise LineError(
                f"too large: over the limit of {limit:,} {field.replace('_', ' ')}; "
                f"to read it anyway, raise fnipm_jax.files.Limits.{field}"
            )

    def check_blocks(self, entries: int) -> None:
        """Refuse blocks that are over the limit or too large for this machine, which one line can ask for."""
        self.check("block_entries", entries)
        needed, available = sum(memory.data_needs(entries, 0, 8).values()), memory.host_capacity()
        if needed > available:
            raise LineError(
                f"too large: its PSD blocks have {entries:,} entries, which take about "
                f"{memory.gibibytes(needed)} of memory to solve for, "
                f"but there is only {memory.gibibytes(available)}"
            )
