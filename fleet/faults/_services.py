"""Sending one message through apprise, around the ways in which its services lose or bend one."""

import hashlib
import logging
import re
from typing import Any
from urllib.parse import unquote

# These would act on the server itself, or fall back to a host on it.
_LOCAL_SERVICES = ("blink1", "dbus", "gio", "glib", "gnome", "kde", "macosx", "qt", "syslog", "windows")
_FILE_OPTIONS = ("keyfile", "subfile", "pgp", "pgpkey", "pgppub", "pgpprv")
_NEED_A_FILE = ("vapid",)
_EXACT_SERVICES = ("NotifyJSON", "NotifyXML", "NotifyForm", "NotifyEmail")  # for programs and mailboxes: no mentions
_ALERTING_SERVICES = ("NotifyOpsgenie", "NotifyJira")  # an `info` is a note on an earlier alert, or nothing at all
_TYPES = {"critical": "failure", "warning": "warning"}


class BadDestination(ValueError):
    """The message never repeats the URL, which holds a secret."""


def _loaded(url: str) -> Any:
    import apprise  # slow to load, and most processes never need it

    scheme, _, rest = url.partition("://")
    if scheme.lower() in _LOCAL_SERVICES or not rest.strip("/") or re.match(r"([^/@]*@)?(:\d*)?([/?]|$)", rest):
        raise BadDestination("The URL must name a service and its host or account, as in jsons://HOST/PATH.")
    if scheme.lower() in _NEED_A_FILE:
        raise BadDestination("This service reads files on the server, which a destination may not.")
    asset = apprise.AppriseAsset(async_mode=False, secure_logging=True, pgp_autogen=False, pem_autogen=False)
    service = apprise.Apprise(asset=asset)
    if not service.add(url) or len(service) != 1:
        raise BadDestination("This is no URL that apprise knows. It takes one, such as mailtos://USER:PASSWORD@HOST.")
    return service


def _without(url: str, names: tuple[str, ...]) -> tuple[str, list[str]]:
    """The URL without these options, and those of them that it had."""
    address, _, query = url.partition("?")
    options = [(unquote(option.partition("=")[0]).strip(" +").lower(), option) for option in re.split("[&;]", query)]
    if not (had := [name for name, _ in options if name in names]):
        return url, []
    return f"{address}?{'&'.join(option for name, option in options if name not in names)}".rstrip("?"), had


def _reads_its_template(url: str) -> bool:
    """For some services a template is a file. For others it is a name that they keep."""
    import apprise

    try:
        return isinstance(getattr(_loaded(url)[0], "template", None), apprise.AppriseAttachment)
    except BadDestination:
        return False  # Some services cannot be built without their template.


def service_for(url: str, *, strictly: bool = True) -> Any:
    """Options that read the server's files are refused. One that was stored with them goes on without them."""
    url, had = _without(url.strip(), _FILE_OPTIONS)
    plain_url, templates = _without(url, ("template",))
    if templates and _reads_its_template(plain_url):
        url, had = plain_url, had + templates
    if had and strictly:
        raise BadDestination(f"The option {had[0]}= reads a file on the server, which a destination may not.")
    return _loaded(url)


def send(url: str, title: str, body: str, severity: str, reached: list[str]) -> str:
    """Returns what went wrong, if anything. `reached` grows by each recipient, who is left out the next time."""
    import apprise

    try:
        service = service_for(url, strictly=False)
    except BadDestination as error:
        return str(error)
    plugin, kind = service[0], _TYPES.get(severity, "info")
    plugin.optional, plugin.retry, plugin.overflow_mode = False, 0, apprise.OverflowMode.TRUNCATE
    if type(plugin).__name__ in _ALERTING_SERVICES:
        plugin.action = "new"
    if type(plugin).__name__ not in _EXACT_SERVICES:
        title, body = (re.sub(r"(@|<(?=[!#]))", "\\1\u200b", text) for text in (title, body))

    def digest(key: Any) -> str:
        return hashlib.sha256(repr(key).encode(errors="replace")).hexdigest()[:16]

    # Apprise remembers its recipients for one call only.
    plugin.is_delivered = lambda key, per_message=False: digest(key) in reached
    plugin.mark_delivered = lambda key, per_message=False: reached.append(digest(key))
    title, body = _fitted(plugin, title, body)
    with service.notify(body, title, kind, body_format=apprise.NotifyFormat.TEXT, log_level=logging.WARNING) as result:
        if result:
            return ""
        words = " ".join(" ".join(entry.message for entry in result.logs()).replace("\x00", "").split())
    # Any part of the URL may be the secret.
    for secret in sorted(re.findall(r"[\w.~%+-]{6,}", url.partition("://")[2]), key=len, reverse=True):
        words = words.replace(secret, "...")
    return words[:300] or "The service did not accept it."


def _fitted(plugin: Any, title: str, body: str) -> tuple[str, str]:
    """Within the service's limit. The text gives way, so that the title and the link at the end stay."""
    text, _, link = body.rpartition("\n\n")
    shares_the_room = plugin.title_maxlen <= 0 or plugin.overflow_amalgamate_title
    room = plugin.body_maxlen - plugin.overflow_buffer - plugin.overflow_max_display_count_width - len(link) - 8
    if plugin.body_maxlen <= 0 or len(text) + shares_the_room * len(title) <= room:
        return title, body
    if shares_the_room:
        title = title[: max(room, 40)]
        room -= len(title)
    return title, f"{text[: room - 3]}...\n\n{link}" if room > 20 else link
