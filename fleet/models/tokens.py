import hashlib
import secrets

from django.conf import settings
from django.contrib.auth.models import User
from django.db import models

from fleet.models.packs import Pack


class Token(models.Model):
    """A user's key to the API, or a pack's key to its own uploads. Only its hash is stored."""

    digest = models.CharField(max_length=64, unique=True, editable=False)
    prefix = models.CharField(max_length=12, editable=False)  # lets people tell their tokens apart
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, related_name="tokens")
    pack = models.ForeignKey(Pack, models.CASCADE, null=True, blank=True, related_name="tokens")
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        constraints = [
            models.CheckConstraint(
                condition=models.Q(user__isnull=True) ^ models.Q(pack__isnull=True), name="token_of_a_user_or_a_pack"
            )
        ]

    def __str__(self) -> str:
        return f"{self.prefix}... of {self.pack or self.user}"

    @classmethod
    def issue(cls, *, user: User | None = None, pack: Pack | None = None) -> str:
        """Make a token and return its secret, which cannot be recovered later."""
        secret = f"pw_{secrets.token_urlsafe(32)}"
        cls.objects.create(digest=_digest(secret), prefix=secret[:9], user=user, pack=pack)
        return secret

    @classmethod
    def find(cls, secret: str) -> "Token | None":
        token = cls.objects.select_related("user").filter(digest=_digest(secret)).first()
        return token if token and (token.user is None or token.user.is_active) else None


def _digest(secret: str) -> str:
    # The secret is 256 random bits, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
