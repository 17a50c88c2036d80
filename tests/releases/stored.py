"""What a release's stored data reads as, in a form that can be kept and compared."""

import csv
import hashlib
import io

from django.contrib.auth.models import User
from django.test import Client

from fleet.intake.ingest import kept_body
from fleet.models import Pack, Record, Token
from fleet.storage.codec import decode_arrays


def admin_client():
    admin = User.objects.get(username="admin")
    client = Client(headers={"Authorization": f"Bearer {Token.issue(user=admin)}", "Host": "localhost"})
    client.force_login(admin, "django.contrib.auth.backends.ModelBackend")
    return client


def body(response):
    assert response.status_code == 200
    return b"".join(response)


def table(response):
    return list(csv.DictReader(io.StringIO(body(response).decode("utf-8-sig"))))


def records_digest(pack):
    digest = hashlib.sha256()
    for record in Record.objects.filter(cycle__pack=pack).exclude(data=None).order_by("pk"):
        for name, values in sorted(decode_arrays(record.data).items()):
            digest.update(f"{record.detector} {name} {values.dtype} {values.shape}".encode() + values.tobytes())
    return digest.hexdigest()


def as_read(client):
    return {
        "faults": client.get("/api/v1/faults").json(),
        "faults.csv": table(client.get("/faults.csv")),
        "packs": {
            pack.serial: {
                "telemetry": hashlib.sha256(body(client.get(f"/api/v1/packs/{pack.serial}/telemetry"))).hexdigest(),
                "records": records_digest(pack),
                "cycles.csv": table(client.get(f"/packs/{pack.serial}/cycles.csv")),
                "repairs": client.get(f"/api/v1/packs/{pack.serial}/repairs").json(),
                "diagnosis": client.get(f"/api/v1/packs/{pack.serial}/diagnosis").json(),
                "health": client.get(f"/api/v1/packs/{pack.serial}/health").json(),
                "uploads": [
                    client.get(f"/api/v1/uploads/{each.pk}").json()
                    | {"file": hashlib.sha256(kept_body(each)).hexdigest(), "folded": each.folded}
                    for each in pack.uploads.all()
                ],
            }
            for pack in Pack.objects.all()
        },
    }


def within(then, now):
    """`now`, without the fields that were added since `then`."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: within(then[key], now[key]) for key in then if key in now}
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [within(*pair) for pair in zip(then, now, strict=True)]
    return now
