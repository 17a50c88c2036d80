import pytest

from fleet import diagnosing
from fleet.embedded.postgres import postgres_service
from fleet.embedded.valkey import valkey_service
from fleet.models import Fleet, Pack, Token
from tests.servers import running


@pytest.fixture(scope="session")
def django_db_modify_db_settings():
    """The real embedded PostgreSQL and Valkey."""
    services = [postgres_service(), valkey_service()]
    try:
        for service in services:
            service.start()
            service.wait_until_ready()
        yield
    finally:
        for service in services:
            service.stop()


@pytest.fixture(autouse=True)
def _quick_passwords(settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]


@pytest.fixture
def make_pack(db):
    def make(serial="p1", **fields):
        return Pack.objects.create(
            serial=serial,
            fleet=Fleet.objects.get_or_create(name="Vans")[0],
            **{"chemistry": "nmc", "capacity_ah": 150.0, **fields},
        )

    return make


@pytest.fixture
def pack(make_pack):
    return make_pack()


@pytest.fixture
def api(client, admin_user):
    client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {Token.issue(user=admin_user)}"
    return client


@pytest.fixture
def work():
    """Does what the workers would, until nothing waits."""

    def run():
        while upload := diagnosing.waiting_uploads().first():
            diagnosing.take_turn(upload.pack_id)

    return run


@pytest.fixture
def up():
    return running


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with running(tmp_path_factory.mktemp("server") / "home", "--no-demo") as server:
        yield server
