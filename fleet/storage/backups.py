"""All the data as one zip file: each table as PostgreSQL's COPY text, and the migrations that shaped them.

Unlike a pg_dump, it opens on any supported PostgreSQL version, needs no client tools, and holds no SQL to run.
"""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import psycopg
from django.apps import apps
from django.core.management import call_command
from django.core.management.color import no_style
from django.db import DatabaseError, connection, transaction
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.recorder import MigrationRecorder
from django.utils import timezone
from psycopg import sql

from fleet.storage.locks import stop_all_diagnosing

FORMAT = 1
_MANIFEST = "packwarden.json"


class BackupError(ValueError):
    """The message says why."""


def _tables() -> list[str]:
    """Packwarden's own, of whichever release made them. Others in the same database are left alone."""
    prefixes = ("django_", *(f"{app.label}_" for app in apps.get_app_configs()))
    return [name for name in connection.introspection.table_names() if name.startswith(prefixes)]


def _copying(table: str, columns: list[str], direction: str) -> Any:
    names = sql.SQL(", ").join(map(sql.Identifier, columns))
    statement = sql.SQL("COPY {} ({}) ").format(sql.Identifier(table), names) + sql.SQL(direction)
    return connection.connection.cursor().copy(statement)


def write_backup(path: Path) -> int:
    """Writes one snapshot to a private file, which appears only when it is whole. Returns the number of rows."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                rows = _write_tables(archive)
            file.flush()
            os.fsync(file.fileno())
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    return rows


@transaction.atomic
def _write_tables(archive: zipfile.ZipFile) -> int:
    tables, rows = {}, 0
    with connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        if not (migrations := sorted(MigrationRecorder(connection).applied_migrations())):
            raise BackupError("This database has never been set up, so there is nothing to back up.")
        for table in set(_tables()) - {"django_migrations"}:
            tables[table] = [column.name for column in connection.introspection.get_table_description(cursor, table)]
            with (
                archive.open(f"{table}.tsv", "w", force_zip64=True) as out,
                _copying(table, tables[table], "TO STDOUT") as copy,
            ):
                for row in copy:
                    out.write(row)
                    rows += 1
    made_at = timezone.now().isoformat(timespec="seconds")
    archive.writestr(
        _MANIFEST, json.dumps({"format": FORMAT, "made_at": made_at, "migrations": migrations, "tables": tables})
    )
    return rows


def restore_backup(path: Path, *, replace: bool = False) -> str:
    """Restores a backup in one transaction. Returns when the backup was made."""
    try:
        with zipfile.ZipFile(path) as archive, transaction.atomic():
            manifest = json.loads(archive.read(_MANIFEST))
            _rebuild_as_then(manifest, replace)
            _fill(archive, manifest["tables"])
            call_command("migrate", verbosity=0, skip_checks=True)
            return manifest["made_at"]
    except OSError as error:
        raise BackupError(f"Cannot open {path}: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, json.JSONDecodeError):
        raise BackupError(f"{path} is damaged, or is no Packwarden backup.") from None
    except (DatabaseError, psycopg.Error) as error:
        raise BackupError(f"The database refused the backup: {str(error).splitlines()[0]}.") from None


def _rebuild_as_then(manifest: dict[str, Any], replace: bool) -> None:
    migrations = [(app, name) for app, name in manifest["migrations"]]
    if manifest["format"] > FORMAT or not set(migrations) <= set(MigrationExecutor(connection).loader.graph.nodes):
        raise BackupError("This backup is from a newer release. Upgrade Packwarden first.")
    stop_all_diagnosing()
    with connection.cursor() as cursor:
        if tables := ", ".join(map(connection.ops.quote_name, _tables())):
            cursor.execute(f"LOCK TABLE {tables}")
            if "fleet_pack" in _tables() and not replace:
                cursor.execute("SELECT count(*) FROM fleet_pack WHERE NOT simulated")
                if count := cursor.fetchone()[0]:
                    raise BackupError(f"The database has real packs ({count}). To replace all its data, add --replace.")
            cursor.execute(f"DROP TABLE {tables} CASCADE")
    MigrationExecutor(connection).migrate(list(dict(migrations).items()))  # each app's last


def _fill(archive: zipfile.ZipFile, tables: dict[str, list[str]]) -> None:
    if set(tables) != set(_tables()) - {"django_migrations"}:
        raise BackupError("The backup's tables are not those of its release.")
    with connection.cursor() as cursor:
        for statement in connection.ops.sql_flush(no_style(), list(tables)):
            cursor.execute(statement)
        cursor.execute("SET CONSTRAINTS ALL DEFERRED")
        for table, columns in tables.items():
            with archive.open(f"{table}.tsv") as rows, _copying(table, columns, "FROM STDIN") as copy:
                while piece := rows.read(2**20):
                    copy.write(piece)
            for sequence in connection.introspection.get_sequences(cursor, table):
                column, quoted = connection.ops.quote_name(sequence["column"]), connection.ops.quote_name(table)
                cursor.execute(f"SELECT setval(%s, max({column})) FROM {quoted}", [sequence["name"]])
    connection.check_constraints()
