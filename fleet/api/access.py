"""Who may reach what. A pack's token uploads to that pack and reads those uploads' state, and nothing else."""

from django.http import HttpRequest
from ninja.errors import HttpError
from ninja.security import HttpBearer

from diagnostics.readers.errors import quoted
from fleet.models import Pack, Token


class BearerToken(HttpBearer):
    def authenticate(self, request: HttpRequest, token: str) -> Token | None:
        return Token.find(token)


def token_of(request: HttpRequest) -> Token:
    return request.auth  # type: ignore[attr-defined]


def require_user(request: HttpRequest, permission: str | None = None) -> None:
    user = token_of(request).user
    if user is None:
        raise HttpError(403, "A pack's token can only upload to that pack, and read those uploads' state.")
    if permission and not user.has_perm(permission):
        raise HttpError(403, "This token's user may read, but not change this.")


def find_pack(request: HttpRequest, serial: str, *, to_upload: bool = False) -> Pack:
    pack = Pack.objects.select_related("fleet").filter(serial=serial).first()
    if not (to_upload and pack and token_of(request).pack_id == pack.pk):
        require_user(request, "fleet.add_upload" if to_upload else None)
    if pack is None:
        raise HttpError(404, f"There is no pack {quoted(serial)}. Create it first, with POST /api/v1/packs.")
    return pack
