"""What triage and repairs both hold to."""

from fleet.models import Fault

MAX_REASON_LENGTH = 5000


class Refused(ValueError):
    """The action makes no sense for this fault. The message says why."""


def checked(reason: str, *, needed: bool) -> str:
    if needed and not reason.strip():
        raise Refused("Say why, for the fault's trail.")
    if len(reason) > MAX_REASON_LENGTH or "\x00" in reason:
        raise Refused(f"The reason must be text of at most {MAX_REASON_LENGTH:,} characters.")
    return reason.strip()


def has_a_successor(fault: Fault) -> bool:
    """A cell has one open fault of a kind, but each thermal event has its own."""
    alike = Fault.objects.open().filter(pack=fault.pack_id, cell=fault.cell, kind=fault.kind)
    return fault.kind != "thermal_event" and alike.exists()
