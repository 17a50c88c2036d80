from fleet.models.cycles import Cycle, DetectorTally, Record
from fleet.models.faults import Fault, FaultEvent, KeptEvidence, Repair
from fleet.models.fleets import Dbc, Fleet, Membership, Network, PackType, Profile, Role
from fleet.models.notifications import Delivery, Destination
from fleet.models.packs import Checkpoint, Pack, Report, Status
from fleet.models.sources import Device, Inbox, Source
from fleet.models.telemetry import Chunk, Upload
from fleet.models.tokens import Token

__all__ = [
    "Checkpoint",
    "Chunk",
    "Cycle",
    "Dbc",
    "Delivery",
    "Destination",
    "DetectorTally",
    "Device",
    "Fault",
    "FaultEvent",
    "Fleet",
    "Inbox",
    "KeptEvidence",
    "Membership",
    "Network",
    "Pack",
    "PackType",
    "Profile",
    "Record",
    "Repair",
    "Report",
    "Role",
    "Source",
    "Status",
    "Token",
    "Upload",
]
