"""How many of the time zones that do not stand out are read. Work is counted, so every machine reads the same ones."""

from collections.abc import Collection, Iterable

from .._decode.findings import Tally
from .._flows.flow import Flow

# In cells, each of which is one train aligned at one offset. A core does some 400 million a second.
_PATIENCE = 1_600_000_000
_LONG_PATIENCE = 15 * _PATIENCE  # if a mark may be too faint to make its zone stand out
_CELLS_FOR_A_PACKET = 40  # that take as long as screening it
_CELLS_FOR_A_LOOK = 500_000  # and as all else that a look at a flow does


class Effort:
    """What the zones that were read have cost, and what they have shown."""

    def __init__(self) -> None:
        self.on_grid: set[Flow] = set()  # flows that kept to a grid, and gave no tag
        self._has_aligned = False
        self._zones = self._cells = 0

    def add(self, packets: int, tally: Tally, on_grid: Iterable[Flow]) -> None:
        self.on_grid.update(on_grid)
        self._has_aligned |= tally.looks > 0
        self._zones += 1
        self._cells += tally.cells + tally.looks * _CELLS_FOR_A_LOOK + packets * _CELLS_FOR_A_PACKET

    def restart(self) -> None:
        """Zones that stood out are read whatever they cost, and do not count."""
        self._zones = self._cells = 0

    def affords_another(self, clear: Collection[Flow], may_miss_a_mark: bool) -> bool:
        """The ranking speaks only for its `clear` flows. Any other may be too faint for it, or was crowded out."""
        unranked = any(flow not in clear for flow in self.on_grid) or (self._has_aligned and not clear)
        patience = _LONG_PATIENCE if may_miss_a_mark or unranked else _PATIENCE
        return self._cells * (self._zones + 1) <= patience * self._zones
