"""The order in which to write a long value where each word counts as soon as it arrives, as under function 6."""

from collections.abc import Sequence
from heapq import heappop, heappush
from math import isfinite
from typing import NamedTuple

from agent.devices.modbus.codec import TYPES, decode, encode

Words = tuple[int, ...]
WordWrites = list[tuple[int, int]]  # each word's offset in the value, and what it is given


class Layout(NamedTuple):
    type: str
    word_order: str = "big"

    def value(self, words: Sequence[int]) -> float:
        return decode(words, self.type, self.word_order)

    def words(self, count: float) -> Words:
        return tuple(encode(count, self.type, self.word_order))


def word_writes(layout: Layout, old: Words | None, new: Words, allowed: Sequence[float]) -> WordWrites | None:
    """Writes that pass only through counts between the two that are `allowed`, or None if there are none.

    A float can always stay between zero, the old value and the new, and so can an integer that keeps its sign. One that
    changes sign must leap by 65,536 counts, when its high word goes from all ones to all zeros.
    """
    last = len(new) - 1
    if old is None:  # the high word first leaves it near the new value
        return list(enumerate(new))[:: 1 if layout.word_order == "big" else -1]
    if (path := _search(layout, old, new, allowed)) is None:
        return None
    # Some devices act only on a value whose words have all been written, and the last one last.
    changed = {offset for offset, _ in path}
    writes = [(offset, new[offset]) for offset in range(last) if offset not in changed] + path
    return writes if path and path[-1][0] == last else [*writes, (last, new[last])]


def _search(layout: Layout, old: Words, new: Words, allowed: Sequence[float]) -> WordWrites | None:
    """Dijkstra's, for the path that strays least from between zero and its ends, and then for the shortest."""
    ends = 0.0, layout.value(old), layout.value(new)
    low, high = min(ends), max(ends)
    lowest, highest = min(low, *allowed), max(high, *allowed)
    useful = [old, new, layout.words(0)]  # where a word that helps may be found
    if TYPES[layout.type].marker is not None:
        bounds = [int(bound) for bound in (lowest, highest) if isfinite(bound)]
        useful += [layout.words(count) for count in (-1, 0x8000, *bounds)]
    choices = sorted({choice for words in useful for choice in enumerate(words)})

    queue: list[tuple[float, int, WordWrites, Words]] = [(0.0, 0, [], old)]
    seen = set()
    while queue:
        strayed, length, path, words = heappop(queue)
        if words == new:
            return path
        if words in seen:
            continue
        seen.add(words)
        for offset, word in choices:
            passing = (*words[:offset], word, *words[offset + 1 :])
            if passing not in seen and lowest <= (count := layout.value(passing)) <= highest:
                further = max(low - count, count - high, 0.0)
                heappush(queue, (strayed + further, length + 1, [*path, (offset, word)], passing))
    return None
