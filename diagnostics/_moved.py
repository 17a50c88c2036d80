"""Modules under the names that a release gave them. An old name imports the very module that the new one does.

The table covers `fleet` too. It lies here because every package may import this one, and it holds only names.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "diagnostics.capacity": "diagnostics.health.capacity",
    "diagnostics.detectors.base": "diagnostics.interface",
    "diagnostics.detectors.charge_curves": "diagnostics.signals.charge_curves",
    "diagnostics.detectors.fast_blocks": "diagnostics.signals.fast_blocks",
    "diagnostics.detectors.koopman_modes": "diagnostics.detectors.koopman.modes",
    "diagnostics.detectors.step_search": "diagnostics.detectors.voltage_step.search",
    "diagnostics.drift": "diagnostics.detectors.charge_drift",
    "diagnostics.drift.analysis": "diagnostics.detectors.charge_drift.analysis",
    "diagnostics.drift.blocks": "diagnostics.detectors.charge_drift.blocks",
    "diagnostics.drift.cell_fit": "diagnostics.detectors.charge_drift.cell_fit",
    "diagnostics.drift.fresh": "diagnostics.detectors.charge_drift.fresh",
    "diagnostics.drift.leaks": "diagnostics.detectors.charge_drift.leaks",
    "diagnostics.drift.neighbours": "diagnostics.detectors.charge_drift.neighbours",
    "diagnostics.drift.pack_curve": "diagnostics.detectors.charge_drift.pack_curve",
    "diagnostics.drift.trends": "diagnostics.detectors.charge_drift.trends",
    "diagnostics.drift.wear": "diagnostics.detectors.charge_drift.wear",
    "diagnostics.plain": "diagnostics.readers.plain",
    "fleet.accounts": "fleet.access.accounts",
    "fleet.assets": "fleet.running.assets",
    "fleet.backups": "fleet.storage.backups",
    "fleet.chunks": "fleet.storage.chunks",
    "fleet.codec": "fleet.storage.codec",
    "fleet.connections": "fleet.running.connections",
    "fleet.corrections": "fleet.intake.corrections",
    "fleet.delivery": "fleet.faults.delivery",
    "fleet.demo": "fleet.intake.demo",
    "fleet.diagnosing": "fleet.workers.diagnosing",
    "fleet.embedded": "fleet.running.embedded",
    "fleet.embedded.application": "fleet.running.embedded.application",
    "fleet.embedded.postgres": "fleet.running.embedded.postgres",
    "fleet.embedded.process": "fleet.running.embedded.process",
    "fleet.embedded.valkey": "fleet.running.embedded.valkey",
    "fleet.environment": "fleet.running.environment",
    "fleet.evidence": "fleet.charts.evidence",
    "fleet.fault_tracking": "fleet.faults.tracking",
    "fleet.home": "fleet.running.home",
    "fleet.ingest": "fleet.intake.ingest",
    "fleet.locks": "fleet.storage.locks",
    "fleet.logs": "fleet.running.logs",
    "fleet.measuring": "fleet.workers.measuring",
    "fleet.middleware": "fleet.access.middleware",
    "fleet.monitoring": "fleet.running.monitoring",
    "fleet.notifications": "fleet.faults.notifications",
    "fleet.pack_lists": "fleet.forms.pack_lists",
    "fleet.queues": "fleet.running.queues",
    "fleet.reports": "fleet.views.reports",
    "fleet.retention": "fleet.storage.retention",
    "fleet.roles": "fleet.access.roles",
    "fleet.scheduler": "fleet.workers.scheduler",
    "fleet.site": "fleet.access.site",
    "fleet.spreadsheets": "fleet.views.spreadsheets",
    "fleet.sso": "fleet.access.sso",
    "fleet.tallies": "fleet.workers.tallies",
    "fleet.triage": "fleet.faults.triage",
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])  # Python hands out what it finds here


# First, or a moved package's modules would be found in its new folder and loaded a second time.
sys.meta_path.insert(0, _OldNames())
