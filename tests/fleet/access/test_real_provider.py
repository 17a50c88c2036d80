import subprocess
import sys
from pathlib import Path

import httpx
from django.contrib.auth import get_user

from tests.servers import free_port


def test_single_sign_on_works_with_a_real_provider(client, db, settings, tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    port, back = free_port(), "http://testserver/accounts/oidc/callback/"
    settings.OIDC_ISSUER = f"http://127.0.0.1:{port}/o"
    settings.OIDC_RP_CLIENT_ID, settings.OIDC_RP_CLIENT_SECRET = "packwarden", "a-secret"
    words = [Path(__file__).parents[2] / "provider.py", tmp_path, str(port), "packwarden", "a-secret", back]
    with subprocess.Popen([sys.executable, "-P", *words], stdout=subprocess.PIPE, text=True) as provider:
        try:
            assert provider.stdout.readline() == "ready\n"
            for secret, is_signed_in in (("another", False), ("a-secret", True)):
                settings.OIDC_RP_CLIENT_SECRET = secret
                there = client.get("/accounts/oidc/")["Location"]
                client.get(httpx.get(there, trust_env=False).headers["Location"])
                assert get_user(client).is_authenticated == is_signed_in
        finally:
            provider.terminate()
    assert get_user(client).profile.identity == f"{settings.OIDC_ISSUER} 1"
