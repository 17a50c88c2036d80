"""Many logs at once, each to its pack: by a column of VINs or serials, or else by the file's path."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from django.db.models import QuerySet

from diagnostics.readers import ReadError
from diagnostics.readers.errors import quoted
from diagnostics.readers.files.containers import unpack
from diagnostics.readers.files.vehicles import by_vehicle
from fleet.intake import ingest
from fleet.intake._file_names import Match, Names
from fleet.models import Pack, Upload

__all__ = ["Sorted", "sort_in"]
_UNKNOWN_NAMED = 10


@dataclass(frozen=True)
class Sorted:
    filename: str
    pack: Pack | None = None
    upload: Upload | None = None  # None: nothing was kept, and `detail` says why
    is_repeat: bool = False
    detail: str = ""

    @property
    def is_stored(self) -> bool:
        return bool(self.upload and self.upload.state not in (Upload.State.REJECTED, Upload.State.WITHDRAWN))


def sort_in(
    packs: QuerySet[Pack], files: Iterable[tuple[str, bytes]], *, quiet: bool = False, dry_run: bool = False
) -> list[Sorted]:
    """Each part is an upload of its own, committed by itself. What matches no one of these packs is not kept.

    A dry run only says which pack each part would go to.
    """
    names, results = Names(packs), []
    for filename, body in files:
        try:
            members = unpack(body, filename.replace("/", " "), with_paths=True)
        except ReadError as error:
            results.append(Sorted(filename, detail=str(error)))
            continue
        has_folders = len({path.rpartition("/")[0] for path, _ in members}) > 1
        for path, data in members:
            shown = path.partition("/")[2] or path
            results += _sort_one(packs, names, shown, data, names.of_path(path, has_folders), quiet, dry_run)
    return results


def _sort_one(
    packs: QuerySet[Pack], names: Names, filename: str, data: bytes, match: Match, quiet: bool, dry_run: bool
) -> Iterator[Sorted]:
    def stored(ids: set[int], body: Callable[[], bytes], what: str) -> Sorted:
        found = list(packs.filter(pk__in=ids))
        if len(found) != 1:
            which = f"more than one pack: {', '.join(each.serial for each in found[:5])}" if found else "no pack"
            return Sorted(filename, detail=f"Not stored: {what} names {which}.")
        if dry_run:
            return Sorted(filename, found[0])
        try:
            upload, is_repeat = ingest.receive(
                found[0], body(), filename.rpartition("/")[2], quiet=quiet, attended=True
            )
        except ReadError as error:
            return Sorted(filename, found[0], detail=str(error))
        except Pack.DoesNotExist:
            return Sorted(filename, detail=f"Not stored: {found[0]} was deleted just now.")
        return Sorted(filename, found[0], upload, is_repeat, upload.detail)

    by_name = match.ids
    parts = list(by_vehicle(data, lambda name: bool(names.named(name))))
    if not parts and match.doubt:
        yield Sorted(filename, detail=f"Not stored: {match.doubt}. Upload it on its pack's own page.")
    elif not parts:
        yield stored(by_name, lambda: data, "the file has no column of VINs or serials, and its name")
    elif len(parts) == 1 and by_name and by_name.isdisjoint(names.named(parts[0][0])):
        yield Sorted(filename, detail=f"Not stored: its name is one pack's, but its rows are of {quoted(parts[0][0])}.")
        return
    yield from (stored(ids, body, quoted(name)) for name, _, body in parts if (ids := names.named(name)))
    if unknown := [(name, rows) for name, rows, _ in parts if not names.named(name)]:
        listed = ", ".join(quoted(name) if name else "a blank" for name, _ in unknown[:_UNKNOWN_NAMED])
        more = f" and {len(unknown) - _UNKNOWN_NAMED:,} more" if len(unknown) > _UNKNOWN_NAMED else ""
        rows = sum(count for _, count in unknown)
        yield Sorted(
            filename, detail=f"Not stored: {rows:,} rows of {listed}{more}, which no pack has as serial or VIN."
        )
