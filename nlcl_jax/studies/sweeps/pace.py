"""The size of a stored sweep's chunks, by the time that they take."""

import math

LONGEST = 60.0  # seconds for a chunk that is to be stored
RATIO = 4  # between the sizes that are tried, since each is compiled


class Pace:
    """The largest batch, up to `most`, that ends within `LONGEST` seconds, as learnt from those that have run."""

    def __init__(self, most: int) -> None:
        self._sizes = sorted({math.ceil(most / RATIO**k) for k in range(most.bit_length() + 1)})
        self._seconds: dict[int, float] = {}
        self.size = most

    def record(self, size: int, seconds: float) -> None:
        """Take note that a batch of `size` took `seconds`, and choose the next size."""
        if size != self.size:  # it began before the last choice
            return
        self._seconds[size] = seconds
        # Where a larger batch took hardly longer, the time goes into launches, and a smaller one saves none.
        least, *larger = (took for _, took in sorted(self._seconds.items()))
        floor = least if larger and larger[0] < 2 * least else 0.0
        guess = lambda other: max(seconds * other / size, floor)
        expected = {other: self._seconds.get(other, guess(other)) for other in self._sizes}
        quick = [other for other in self._sizes if expected[other] <= LONGEST]
        # If no batch is quick, one that takes about as long as the smallest gets more done.
        as_quick = [other for other in self._sizes if expected[other] < 2 * min(expected.values())]
        self.size = max(quick or as_quick)
