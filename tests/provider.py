"""A real OpenID Connect provider, Django OAuth Toolkit, with one client and one user who is always signed in.

python tests/provider.py FOLDER PORT CLIENT_ID SECRET REDIRECT
"""

import sys
from wsgiref.simple_server import make_server

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.urls import include, path

folder, port, client_id, secret, redirect = sys.argv[1:]
key = rsa.generate_private_key(65537, 2048).private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
)
settings.configure(
    SECRET_KEY=secret,
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/provider.sqlite"}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
    MIDDLEWARE=[f"{__name__}.signed_in"],
    OAUTH2_PROVIDER={
        "OIDC_ENABLED": True,
        "OIDC_RSA_PRIVATE_KEY": key.decode(),
        "SCOPES": dict.fromkeys(("openid", "profile", "email"), ""),
    },
)


def signed_in(respond):
    def middleware(request):
        request.user = user
        return respond(request)

    return middleware


application = get_wsgi_application()
urlpatterns = [path("o/", include("oauth2_provider.urls"))]

from django.contrib.auth.models import User  # noqa: E402
from django.utils import timezone  # noqa: E402
from oauth2_provider.models import Application  # noqa: E402

call_command("migrate", verbosity=0)
user = User.objects.create(username="driver", last_login=timezone.now())
Application.objects.create(
    client_id=client_id,
    client_secret=secret,
    client_type="confidential",
    authorization_grant_type="authorization-code",
    redirect_uris=redirect,
    algorithm="RS256",
    skip_authorization=True,
)
with make_server("127.0.0.1", int(port), application) as server:
    print("ready", flush=True)
    server.serve_forever()
