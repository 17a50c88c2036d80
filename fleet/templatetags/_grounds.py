"""What a detector's evidence consists of, for a finding whose summary is that detector's own sentence."""

from datetime import datetime

from diagnostics import detectors, wording
from diagnostics.results import FindingJson


def grounds(finding: FindingJson, detector: str) -> str:
    since, detected = (datetime.fromisoformat(each) for each in (finding["since"], finding["detected_at"]))
    said, history = [each.method for each in detectors.DETECTORS if each.name == detector], finding.get("history") or []
    if wait_s := (detected - since).total_seconds():
        said.append(f"It was sure {wording.duration(wait_s)} after the onset.")
    if len(history) > 1:
        first, last = (wording.figure(each["short_ohm"]) for each in (history[0], history[-1]))
        said.append(f"Sized {len(history)} times: {first} ohm at first, and {last} now.")
    elif rates := finding.get("leak_percent_per_day_range"):
        said.append(f"The loss lies between {wording.figure(rates[0])} and {wording.figure(rates[1])}% a day.")
    return " ".join(said).strip() or finding["summary"]
