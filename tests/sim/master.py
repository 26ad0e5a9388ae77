"""A master worked by hand, in virtual time, for asserting on wire bytes."""

import struct

from rtubus.wire.frames import crc, seal


def frame(text):
    """A frame from hex without its CRC."""
    return seal(bytes.fromhex(text))


def read(unit, address, count=1, function=3):
    return seal(struct.pack(">BBHH", unit, function, address, count))


def write(unit, address, *words):
    words = [word & 0xFFFF for word in words]
    if len(words) == 1:
        return seal(struct.pack(">BBHH", unit, 6, address, *words))
    count = len(words)
    return seal(struct.pack(f">BBHHB{count}H", unit, 16, address, count, 2 * count, *words))


class Master:
    def __init__(self, line):
        self.line = line
        self.now = 0.0

    def send(self, data):
        self.line.receive(data, self.now)

    def listen(self, seconds=1.0):
        """Each (time, bytes) that arrives in the next `seconds`."""
        end = self.now + seconds
        arrivals = []
        while (due := self.line.next_event()) is not None and due <= end:
            if data := self.line.advance(due):
                arrivals.append((due, data))
        self.now = end
        return arrivals

    def hear(self, seconds=1.0):
        return b"".join(data for _, data in self.listen(seconds))

    def ask(self, request):
        self.send(request)
        return self.hear()

    def words(self, unit, address, count=1):
        """The signed registers in a good reply."""
        reply = self.ask(read(unit, address, count))
        assert reply[:3] == bytes([unit, 3, 2 * count]), reply.hex(" ")
        assert crc(reply) == 0
        return list(struct.unpack(f">{count}h", reply[3:-2]))

    def refusal(self, request):
        """The exception code in the reply, or None for a good reply."""
        reply = self.ask(request)
        assert crc(reply) == 0
        assert reply[0] == request[0]
        return reply[2] if reply[1] == request[1] | 0x80 else None
