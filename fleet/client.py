"""The HTTP API from a vehicle's side."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import httpx

_RETRIED = (408, 429, 502, 503, 504)


class ApiError(RuntimeError):
    """The server refused, or never answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    def __init__(self, url: str, token: str, attempts: int = 6) -> None:
        try:
            parts = httpx.URL(url)
        except httpx.InvalidURL:
            parts = httpx.URL()
        if parts.scheme not in ("http", "https") or not parts.host:
            raise ApiError(f"--url must name the server, as in http://127.0.0.1:8000, not {url!r}.")
        if not (token and token.isascii() and token.isprintable()):
            raise ApiError("Set PACKWARDEN_TOKEN to a token, such as one from `packwarden create_token`.")
        self.attempts = max(attempts, 1)
        self.http = httpx.Client(
            base_url=f"{url.rstrip('/')}/api/v1", headers={"Authorization": f"Bearer {token}"}, timeout=300
        )

    def post(self, path: str, body: Callable[[], Iterable[bytes]] | None = None, **request: Any) -> dict[str, Any]:
        """Retried as the API asks, which is safe: a repeated upload changes nothing. `body` starts anew each time."""
        for attempt in range(self.attempts):
            wait_s, status = min(0.25 * 2**attempt, 60), None
            try:
                response = self.http.post(path, **(request | {"content": body()} if body else request))
            except httpx.TransportError as error:
                cause = f"The server does not answer: {error}"
            else:
                if response.is_success:
                    return response.json()
                is_problem = response.headers.get("Content-Type") == "application/problem+json"
                cause = (
                    f"The server answered {response.status_code}: "
                    f"{response.json()['detail'] if is_problem else response.reason_phrase}"
                )
                if (status := response.status_code) not in _RETRIED:
                    break
                if (asked := response.headers.get("Retry-After", "")).isdigit():
                    wait_s = min(int(asked), 300)
            if attempt + 1 < self.attempts:
                time.sleep(wait_s)
        raise ApiError(cause, status)
