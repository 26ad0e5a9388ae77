"""What to say of an adapter that holds bytes back: the cause, the cure and the gain."""

from rtubus.survey.adapter import IDLE_CHARACTERS
from rtubus.survey.figures import Attachment, Hold, LineFigures, SizeFigures

HELD_BACK = 0.003
"""More than a host's own delay in noticing a reply's last byte."""
COMMON_DELAY = 0.015
"""What every reply would show behind a USB adapter's 16 ms timer."""
LEFT_BY_TIMER = 0.0005
"""What a timer of 1 ms still costs each reply, on average."""

_TIMER = "write 1 to /sys/bus/usb-serial/devices/ttyUSB*/latency_timer"
_TRIGGER = "write 1 to /sys/class/tty/ttyS*/rx_trig_bytes"


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms"


def adapter_advice(line: LineFigures) -> str | None:
    attachment = line.attachment
    if line.hold is not None:
        return _named(line, line.hold)
    if line.overheard is not None:
        if not line.overheard.coarse:
            return None
        return (
            "Bytes reached this program late or in batches, so latencies are rough and silences "
            f"were not judged. {_cure(attachment)}"
        )
    if attachment.kind == "gateway":
        return None
    if line.held >= HELD_BACK:
        return (
            f"Replies take {ms(line.held)} longer to arrive than their bytes explain, as when an "
            f"adapter holds them back. {_cure(attachment)}"
        )
    quickest = min((u.reads.p50 for u in line.units if u.reads.p50 is not None), default=0.0)
    if quickest >= COMMON_DELAY and attachment.kind != "uart" and attachment.setting is None:
        return (
            f"Even the quickest unit takes {ms(quickest)} to reply. Unless the devices are that "
            f"slow, the adapter may be adding 16 ms to each. {_cure(attachment)}"
        )
    return None


def _named(line: LineFigures, hold: Hold) -> str:
    if hold.cause == "timer":
        cause = f"The adapter's latency timer hands bytes over only every {hold.seconds * 1e3:g} ms"
    else:
        cause = (
            f"The UART's FIFO holds the end of each reply for {IDLE_CHARACTERS} characters "
            f"({ms(hold.seconds)})"
        )
    left = LEFT_BY_TIMER if hold.cause == "timer" else 0.0

    def gain(size: SizeFigures) -> str:
        assert size.limit is not None and size.share is not None
        times = 1 / (size.share * (1 + left * size.limit))
        return f"{max(times, 1):.2f} times as many reads of {size.registers}"

    sizes = [size for size in line.sizes if size.reads]
    gains = " and ".join(dict.fromkeys(map(gain, sizes[:1] + sizes[-1:])))
    return (
        f"{cause}. Without that, the line would carry about {gains} registers. "
        f"{_cure(line.attachment, hold.cause)}"
    )


def _cure(attachment: Attachment, cause: str | None = None) -> str:
    if attachment.setting is not None:
        if attachment.value is not None and attachment.value <= 1:
            return f"{attachment.setting} is already {attachment.value}: is this computer busy?"
        return f"As root, write 1 to {attachment.setting}, which is now {attachment.value}."
    match attachment.kind, cause:
        case "converter", _:
            return "Shorten the converter's packing interval."
        case "uart", _:
            return "This UART has no setting for it; longer frames lose less."
        case "usb", _:
            return "This adapter has no setting for it; one with an FTDI chip has."
        case _, "timer":
            return f"For an FTDI chip on Linux, {_TIMER}."
        case _, "fifo":
            return f"For a 16550 on Linux, {_TRIGGER}."
        case _:
            return f"On Linux, for an FTDI chip {_TIMER}; for a 16550, {_TRIGGER}."
