"""Where PostgreSQL and Valkey come from: this machine, if its versions fit, and else conda-forge."""

import asyncio
import fcntl
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fleet.running import environment
from fleet.running.embedded.process import ServiceError
from fleet.running.home import made_home, made_run_folder

_PINNED = ("postgresql ==18.6", "valkey-server ==9.1.0")
_MARK = "installed-for"


@dataclass(frozen=True)
class Program:
    title: str
    commands: tuple[str, ...]  # the server first
    majors: range
    packages: str  # what systems call it
    setting: str  # that names a running one instead
    usual_folders: tuple[str, ...] = ()  # that systems leave off the PATH


POSTGRES = Program(
    "PostgreSQL 18",
    ("postgres", "initdb"),
    range(18, 19),  # a data folder opens only with the major version that made it
    "postgresql-18",
    "DATABASE_URL",
    ("/usr/lib/postgresql/18/bin", "/usr/pgsql-18/bin", "/opt/homebrew/opt/postgresql@18/bin"),
)
VALKEY = Program("Valkey 7 or later", ("valkey-server",), range(7, 1000), "valkey-server", "BROKER_URL")


def folder_of(program: Program) -> Path:
    """The folder that has a program's commands. The first call for a home may install them."""
    if own := next(_on_this_machine(program), None):
        return own
    installed = made_home() / "programs"
    # As root, PostgreSQL runs as `nobody`, who may not pass through a private home.
    place = made_run_folder() / "programs" if os.geteuid() == 0 else installed
    mark = f"{_PINNED} {place}"
    with (made_home() / "programs.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_marked(installed, mark):
            _install(program, installed, place, mark)
        if not _is_marked(place, mark):
            _copy_for_anyone(installed, place)
    return place / "bin"


def major_version(command: Path) -> int | None:
    with suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run([command, "--version"], capture_output=True, text=True, timeout=20).stdout
        return int(found[1]) if (found := re.search(r"[ =](\d+)\.\d", said)) else None
    return None


def _on_this_machine(program: Program) -> Iterator[Path]:
    for name in (*os.get_exec_path(), *program.usual_folders):
        if Path(name).is_absolute() and (found := shutil.which(program.commands[0], path=name)):
            folder = Path(found).resolve().parent
            is_reachable = os.geteuid() != 0 or all(each.stat().st_mode & 0o001 for each in (folder, *folder.parents))
            is_whole = all((folder / command).exists() for command in program.commands)
            if is_reachable and is_whole and major_version(folder / program.commands[0]) in program.majors:
                yield folder


def _is_marked(folder: Path, mark: str) -> bool:
    return (folder / _MARK).exists() and (folder / _MARK).read_text() == mark


def _install(wanted: Program, installed: Path, place: Path, mark: str) -> None:
    """Into a draft, so that an interrupted download leaves nothing that looks whole. Its paths are those of `place`."""
    import rattler

    work, channel = installed.with_suffix(".new"), environment.text("PACKWARDEN_CONDA_CHANNEL", "conda-forge")
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(mode=0o700)
    print(f"This machine has no {wanted.title}. Installing PostgreSQL and Valkey in {installed}", file=sys.stderr)

    async def fetch() -> None:
        client = rattler.Client.default_client(max_retries=1, timeout=300)
        gateway, machine = rattler.Gateway(work / "index", client=client), rattler.VirtualPackage.detect()
        records = await rattler.solve([channel], _PINNED, gateway, virtual_packages=machine)
        megabytes = sum(record.size or 0 for record in records) / 1e6
        print(f"Downloading {len(records)} packages, {megabytes:.0f} MB", file=sys.stderr, flush=True)
        await rattler.install(records, work / "draft", work / "cache", client=client, alternative_target_prefix=place)

    try:
        asyncio.run(fetch())
        (work / "draft" / _MARK).write_text(mark)
        (work / "draft").chmod(0o700)
        shutil.rmtree(installed, ignore_errors=True)
        (work / "draft").rename(installed)
    except Exception as error:  # rattler's have no common base
        cause = re.sub(r"//[^/@\s]*@", "//", str(error).strip().partition("\n")[0])  # a mirror's password
        raise ServiceError(
            f"{wanted.title} could not be downloaded ({cause}). Install it from your system's packages, as "
            f"{wanted.packages}, or name a running one in {wanted.setting}, or a mirror of conda-forge in "
            "PACKWARDEN_CONDA_CHANNEL."
        ) from None
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _copy_for_anyone(installed: Path, place: Path) -> None:
    shutil.rmtree(place, ignore_errors=True)
    shutil.copytree(
        installed, place, symlinks=True, ignore=shutil.ignore_patterns(_MARK, "include", "*.a", "man", "doc")
    )
    for path in (place, *place.rglob("*")):
        if not path.is_symlink():
            path.chmod(0o755)
    shutil.copy(installed / _MARK, place)
