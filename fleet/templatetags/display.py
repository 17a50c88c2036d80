from datetime import datetime
from typing import Any

from django import template
from django.utils.html import format_html
from django.utils.safestring import SafeString

from diagnostics import wording
from fleet.models import Status

register = template.Library()
# Each status has a shape as well as a colour.
_SHAPES = {"critical": "\u25c6", "warning": "\u25b2", "watch": "\u25cf", "unknown": "?", "ok": "\u2713"}


@register.filter
def badge(status: str) -> SafeString:
    return format_html(
        '<span class="badge {}"><span aria-hidden="true">{}</span> {}</span>',
        status,
        _SHAPES[status],
        Status(status).label,
    )


@register.filter
def when(value: datetime | float | str | None, pattern: str = "%Y-%m-%d %H:%M") -> SafeString | str:
    if not value:
        return "\u2013"
    moment = (
        datetime.fromisoformat(value)
        if isinstance(value, str)
        else value
        if isinstance(value, datetime)
        else wording.moment(value)
    )
    return format_html('<time datetime="{}">{}</time>', moment.isoformat(), moment.strftime(pattern))


@register.filter
def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


@register.filter
def entry(mapping: dict[str, Any], key: str) -> Any:
    return mapping.get(key, key)


register.filter("figure", wording.figure)
register.filter("leak_rate", wording.leak_rate)
register.filter("duration", wording.duration)
register.filter("numbers", wording.numbers)


@register.simple_tag(takes_context=True)
def page_link(context: template.RequestContext, key: str, number: int) -> str:
    query = context.request.GET.copy()
    query[key] = str(number)
    return f"?{query.urlencode()}"
