from fleet.models.cycles import Cycle, Record
from fleet.models.faults import Fault, FaultEvent
from fleet.models.packs import Fleet, Pack, Report, Status
from fleet.models.telemetry import Chunk, Upload
from fleet.models.tokens import Token

__all__ = ["Chunk", "Cycle", "Fault", "FaultEvent", "Fleet", "Pack", "Record", "Report", "Status", "Token", "Upload"]
