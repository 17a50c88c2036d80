"""A user's own time zone, password and tokens."""

from typing import Any

from django.contrib import messages
from django.contrib.auth import update_session_auth_hash
from django.contrib.auth.forms import PasswordChangeForm
from django.http import HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache

from fleet.forms.people import TokenForm, ZoneForm
from fleet.models import Profile, Token
from fleet.views.paging import number_in


@never_cache
def account(request: Any) -> HttpResponse:
    user, sent = request.user, request.POST
    chosen = Profile.objects.filter(user=user).values_list("timezone", flat=True).first()
    zone = ZoneForm(sent if "timezone" in sent else None, initial={"timezone": chosen})
    token = TokenForm(sent if "name" in sent else None)
    password = PasswordChangeForm(user, sent if "old_password" in sent else None)
    password.fields["old_password"].widget.attrs.pop("autofocus")
    password.fields["new_password1"].help_text = password.fields["new_password2"].help_text = ""
    done = None
    if zone.is_valid():
        Profile.objects.update_or_create(user=user, defaults=zone.cleaned_data)
        done = "Your time zone is saved."
    if password.is_valid():
        update_session_auth_hash(request, password.save())
        done = "Your password is changed."
    if "revoke" in sent and user.tokens.filter(pk=number_in(sent["revoke"]) or 0).delete()[0]:
        done = "The token is revoked."
    if done:
        messages.success(request, done)
        return redirect("account")
    context = {
        "secret": Token.issue(user=user, **token.cleaned_data) if token.is_valid() else None,
        "tokens": user.tokens.all(),
        "memberships": user.memberships.select_related("fleet"),
        "zone_form": zone,
        "token_form": token,
        "password_form": password if user.has_usable_password() else None,
    }
    return render(request, "account.html", context)
