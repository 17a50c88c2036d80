import os
import secrets

from django.contrib.auth.models import User

ADMIN = "admin"


def create_first_admin() -> str | None:
    """Make the user `admin` if there are no users. Returns how to sign in."""
    if User.objects.exists():
        return None
    chosen = os.environ.get("PACKWARDEN_ADMIN_PASSWORD")
    password = chosen or secrets.token_urlsafe(12)
    User.objects.create_superuser(ADMIN, password=password)
    if chosen:
        return f"Sign in as {ADMIN}, with the password in PACKWARDEN_ADMIN_PASSWORD."
    return (
        f"Sign in as {ADMIN}, with the password {password}\nIt is shown only this once. To set another: packwarden "
        f"changepassword {ADMIN}"
    )
