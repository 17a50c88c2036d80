"""What triage and repairs both hold to."""

MAX_REASON_LENGTH = 5000


class Refused(ValueError):
    """The action makes no sense for this fault. The message says why."""


def checked(reason: str, *, needed: bool) -> str:
    if needed and not reason.strip():
        raise Refused("Say why, for the fault's audit log.")
    if len(reason) > MAX_REASON_LENGTH or "\x00" in reason:
        raise Refused(f"The reason must be text of at most {MAX_REASON_LENGTH:,} characters.")
    return reason.strip()
