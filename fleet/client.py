"""The HTTP API from a vehicle's side."""

import time
from typing import Any

import httpx

_RETRIED = (429, 502, 503, 504)
_ATTEMPTS = 6


class ApiError(RuntimeError):
    """The server refused, or never answered."""


class Client:
    def __init__(self, url: str, token: str) -> None:
        try:
            parts = httpx.URL(url)
        except httpx.InvalidURL:
            parts = httpx.URL()
        if parts.scheme not in ("http", "https") or not parts.host:
            raise ApiError(f"--url must name the server, as in http://127.0.0.1:8000, not {url!r}.")
        self.http = httpx.Client(
            base_url=f"{url.rstrip('/')}/api/v1", headers={"Authorization": f"Bearer {token}"}, timeout=300
        )

    def post(self, path: str, **request: Any) -> dict[str, Any]:
        """Retried as the API asks. That is safe, because a repeated upload changes nothing."""
        for attempt in range(_ATTEMPTS):
            wait_s = 0.25 * 2**attempt
            try:
                response = self.http.post(path, **request)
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
                if response.status_code not in _RETRIED:
                    break
                if (asked := response.headers.get("Retry-After", "")).isdigit():
                    wait_s = min(int(asked), 300)
            if attempt + 1 < _ATTEMPTS:
                time.sleep(wait_s)
        raise ApiError(cause)
