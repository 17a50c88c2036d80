"""Which fault a finding belongs to. There is one for each place, kind and episode, so closing one hides no other."""

import math
from collections.abc import Iterable, Sequence

from diagnostics import wording
from diagnostics.episodes import Episode, merged
from diagnostics.results import EpisodeJson, FindingJson
from diagnostics.verdict.earlier_findings import are_one_case
from diagnostics.wording import seconds
from fleet.models import Fault


def alike(finding: FindingJson, faults: Iterable[Fault]) -> list[Fault]:
    """The faults of this kind and place. Each thermal event is a case of its own, whichever cell it is put down to."""
    return [fault for fault in faults if fault.kind == finding["kind"] and are_one_case(fault.finding, finding)]


def has_the_same_places(fault: Fault, finding: FindingJson) -> bool:
    return (fault.kind, fault.finding.get("places")) == (finding["kind"], finding.get("places"))


def fault_of(finding: FindingJson, faults: Iterable[Fault]) -> Fault | None:
    """The open one, or else the latest."""

    def preference(fault: Fault) -> tuple[bool, bool, bool, int]:
        is_its_cell = bool(fault.cell) and fault.cell == finding["cell"]
        is_exact = is_its_cell or has_the_same_places(fault, finding)
        return fault.is_open, fault.state != Fault.State.WITHDRAWN, is_exact, fault.pk

    return max(alike(finding, faults), key=preference, default=None)


def closed(finding: FindingJson, faults: Iterable[Fault]) -> list[Fault]:
    return [fault for fault in alike(finding, faults) if not fault.is_open and fault.state != Fault.State.WITHDRAWN]


def successor(fault: Fault) -> Fault | None:
    """Another open fault of its kind: a later one in the same place, or any of its very cell."""
    others = Fault.objects.open().filter(pack=fault.pack_id, kind=fault.kind).exclude(pk=fault.pk)
    rivals = [each for each in others if each.pk > fault.pk or (fault.cell and each.cell == fault.cell)]
    return None if fault.kind == "thermal_event" else fault_of(fault.finding, rivals)


def _episodes(finding: FindingJson) -> list[Episode]:
    return [Episode(seconds(each["since"]), seconds(each["until"])) for each in finding.get("episodes", ())]


def _covers(fault: Fault, episode: Episode) -> bool:
    if fault.repaired_at:
        return episode.until_s <= fault.repaired_at.timestamp()
    # A fault that 0.2.0 closed lists no episodes. It covers all that was seen while it was open.
    while_open = [Episode(-math.inf, fault.severity_seen_at.timestamp())]
    known = _episodes(fault.finding) if "episodes" in fault.finding else while_open
    return any(each.since_s <= episode.until_s and episode.since_s <= each.until_s for each in known)


def new_episodes(finding: FindingJson, faults: Sequence[Fault]) -> list[Episode]:
    return [episode for episode in _episodes(finding) if not any(_covers(fault, episode) for fault in faults)]


def has_new_places(finding: FindingJson, faults: Sequence[Fault]) -> bool:
    if finding["kind"] == "thermal_event" or not all("places" in fault.finding for fault in faults):
        return False
    return not set(finding.get("places", ())) <= {place for fault in faults for place in fault.finding["places"]}


def goes_beyond(finding: FindingJson, faults: Sequence[Fault]) -> bool:
    """Whether it shows an episode or a place that none of these faults covers."""
    return bool(new_episodes(finding, faults)) or has_new_places(finding, faults)


def episodes_so_far(fault: Fault, finding: FindingJson) -> list[EpisodeJson]:
    """A closed fault's episode may go on. Following it keeps it the same one when its start leaves the look-back."""
    episodes = merged([*_episodes(fault.finding), *_episodes(finding)])
    return [{"since": wording.iso(since_s), "until": wording.iso(until_s)} for since_s, until_s in episodes]
