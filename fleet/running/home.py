"""Where this installation keeps its state."""

import ctypes
import hashlib
import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_PREPARED = Path(sys.prefix) / "packwarden-compiled"  # where that exists, it serves every home
MAX_SOCKET_FOLDER_LENGTH = 80  # a socket's whole path must fit in about 100 bytes


class HomeError(RuntimeError):
    """The home cannot be used. The message says why."""


def home() -> Path:
    return Path(os.environ.get("PACKWARDEN_HOME") or "~/.packwarden").expanduser().resolve()


def made_home() -> Path:
    try:
        home().mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise HomeError(f"Cannot make {home()}: {error.strerror}. Set PACKWARDEN_HOME to a folder of yours.") from None
    return home()


def run_folder() -> Path:
    """The folder for sockets. It lies outside the home if that is too deep, or PostgreSQL runs as another user."""
    inside = home() / "run"
    if os.geteuid() != 0 and len(os.fsencode(inside)) < MAX_SOCKET_FOLDER_LENGTH and "," not in str(inside):
        return inside
    digest = hashlib.sha256(os.fsencode(home())).hexdigest()[:12]
    folder = Path("/tmp") / f"packwarden-{os.geteuid()}-{digest}"
    if os.path.lexists(folder):
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o022:
            raise HomeError(f"{folder} is not a private folder of this user. Remove it.")
    return folder


def made_run_folder() -> Path:
    made_home()
    run_folder().mkdir(mode=0o700, exist_ok=True)
    folder = run_folder()  # checked again, now that it exists
    folder.chmod(0o711 if os.geteuid() == 0 else 0o700)
    return folder


def secret_key() -> str:
    """Made on first use, so that no two installations share one."""
    path = made_home() / "secret_key"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        draft.touch(mode=0o600)
        draft.write_text(secrets.token_urlsafe(50))
        try:
            path.hardlink_to(draft)  # the first of several starting processes wins
        except FileExistsError:
            pass
        finally:
            draft.unlink()
    return path.read_text().strip()


def configure_numerics() -> None:
    """Call before NumPy or numba is imported."""
    with suppress(HomeError):  # numba then finds a place of its own
        is_prepared = os.access(_PREPARED, os.W_OK)
        folder = _PREPARED if is_prepared else made_home() / "compiled"
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder))
    # The matrices are small and packs run in parallel, so BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # For the processes started from here: glibc would hand every large array back to the kernel, and fault it in again.
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 * 2**20))
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(128 * 2**20))
    if sys.platform == "linux" and (
        mallopt := getattr(ctypes.CDLL(None), "mallopt", None)
    ):  # The same for this process.
        mallopt(_M_MMAP_THRESHOLD, int(os.environ["MALLOC_MMAP_THRESHOLD_"]))
        mallopt(_M_TRIM_THRESHOLD, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
