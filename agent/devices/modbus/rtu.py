"""Tells which request an RTU answer belongs to. Unlike one over TCP, it bears no number, and a reading no address."""

from typing import NamedTuple

READ_HOLDING, READ_INPUT, WRITE_ONE = 3, 4, 6  # function codes
LATEST_S = 10.0  # after which an answer that has not come is taken for lost

_REFUSED = 0x80  # added to the function code
_CRC_BYTES = 2
_REFUSAL_BYTES = 5


class Shape(NamedTuple):
    """All that a request settles of its answer."""

    start: bytes  # the unit and the function, then a reading's count of bytes, or the rest of a write's receipt
    length: int  # in bytes

    @classmethod
    def of(cls, request: bytes) -> "Shape":
        if request[1] in (READ_HOLDING, READ_INPUT):
            data_bytes = 2 * int.from_bytes(request[4:6])
            return cls(request[:2] + bytes([data_bytes]), 3 + data_bytes + _CRC_BYTES)
        return cls(request[:6], 6 + _CRC_BYTES)

    @property
    def refusal(self) -> "Shape":
        unit, function = self.start[:2]
        return Shape(bytes([unit, function + _REFUSED]), _REFUSAL_BYTES)

    def answer_in(self, heard: bytes) -> bytes:
        """The first whole answer or refusal with a right CRC, whatever noise is around it. Empty if there is none."""
        from pymodbus.framer import FramerRTU

        for offset in range(len(heard)):
            for start, length in (self, self.refusal):
                if not heard.startswith(start, offset):
                    continue
                frame = heard[offset : offset + length]
                if len(frame) < length:  # and what follows may be its data
                    return b""
                if FramerRTU.check_CRC(frame[:-_CRC_BYTES], int.from_bytes(frame[-_CRC_BYTES:])):
                    return frame
        return b""


class Backlog:
    """The answers that one unit may still send. It may skip some, but sends the rest in order."""

    def __init__(self) -> None:
        self._owed: list[tuple[Shape, float]] = []  # each with the time of its request

    def add(self, shape: Shape, now: float) -> None:
        self._owed.append((shape, now))

    def holds(self, shape: Shape, now: float) -> bool:
        """Whether a late answer could pass for one of this shape."""
        self._owed = [(owed, asked_at) for owed, asked_at in self._owed if now - asked_at < LATEST_S]
        return any(owed == shape for owed, _ in self._owed)

    def settle(self, answer: bytes) -> None:
        """Strike off the oldest request that this may answer, and all before it."""
        for n, (shape, _) in enumerate(self._owed):
            if shape.answer_in(answer):
                del self._owed[: n + 1]
                return
