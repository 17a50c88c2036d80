"""One supervised child."""

import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from fleet.running.home import made_home

_PR_SET_PDEATHSIG = 1
_MAX_LOG_BYTES = 20 * 1024 * 1024


class ServiceError(RuntimeError):
    """A service cannot start. The message says why."""


@contextmanager
def locked_home() -> Iterator[int | None]:
    """Yields the file for children to hold, or None if another supervisor has this home.

    After a supervisor was killed, it first waits for that one's children to finish stopping.
    """
    with (made_home() / "up.lock").open("a") as own, (made_home() / "children.lock").open("a") as children:
        if not _locks(own):
            yield None
            return
        deadline = time.monotonic() + 90
        while not _locks(children):
            if time.monotonic() > deadline:
                raise ServiceError(f"Processes of an earlier run still hold {children.name}. Stop them.")
            time.sleep(0.2)
        yield children.fileno()


def _locks(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@dataclass
class Service:
    name: str
    command: list[str]
    is_ready: Callable[[], bool] = lambda: True
    stop_signal: signal.Signals = signal.SIGTERM
    stop_within_s: float = 8.0
    niceness: int = 0
    holds: int | None = None  # an open file whose lock lasts for as long as any child lives
    popen_options: dict[str, Any] = field(default_factory=dict)
    process: subprocess.Popen[bytes] | None = None

    @property
    def log_path(self) -> Path:
        return made_home() / "logs" / f"{self.name}.log"

    @property
    def has_died(self) -> bool:
        return self.process is not None and self.process.poll() is not None

    def start(self) -> None:
        self.log_path.parent.mkdir(mode=0o700, exist_ok=True)
        if self.log_path.exists() and self.log_path.stat().st_size > _MAX_LOG_BYTES:
            self.log_path.replace(self.log_path.with_suffix(".old.log"))
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def prepare() -> None:
            os.nice(self.niceness)
            if prctl:  # so that nothing outlives a supervisor that was killed
                prctl(_PR_SET_PDEATHSIG, int(self.stop_signal))

        with self.log_path.open("ab") as log:
            # In a group of its own, Ctrl-C reaches only the supervisor, which stops things in order.
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
                pass_fds=() if self.holds is None else (self.holds,),
                preexec_fn=prepare,
                **self.popen_options,
            )

    def wait_until_ready(self, timeout_s: float = 120.0) -> None:
        deadline = time.monotonic() + timeout_s
        while not self.is_ready():
            if self.has_died or time.monotonic() > deadline:
                tail = "\n".join(self.log_path.read_text(errors="replace").splitlines()[-8:])
                raise ServiceError(f"{self.name} did not start. The end of {self.log_path}:\n{tail}")
            time.sleep(0.1)

    def ask_to_stop(self) -> None:
        if self.process:
            self.process.send_signal(self.stop_signal)

    def finish_stopping(self) -> None:
        if self.process:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(self.stop_within_s)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)  # whatever it started and left behind
            self.process.wait()
            self.process = None

    def stop(self) -> None:
        self.ask_to_stop()
        self.finish_stopping()
