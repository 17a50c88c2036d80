from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest

from fleet import ingest, queues
from fleet.fault_tracking import refresh_status
from fleet.models import Chunk, Cycle, Fault, FaultEvent, Fleet, Pack, Record, Report, Token, Upload
from fleet.models.faults import OPEN_STATES

admin.site.site_header = admin.site.site_title = "Packwarden admin"


class MadeByTheSystem(admin.ModelAdmin):
    """Rows that can be looked at, and that go only when their pack does."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return (request.resolver_match.url_name or "").startswith("fleet_pack_") if request.resolver_match else False

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        bulky = [field.name for field in self.model._meta.fields if field.get_internal_type() == "BinaryField"]
        return super().get_queryset(request).defer(*bulky)


@admin.register(Fleet)
class FleetAdmin(admin.ModelAdmin):
    list_display = ["name", "created_at"]
    search_fields = ["name"]


@admin.register(Pack)
class PackAdmin(admin.ModelAdmin):
    list_display = ["serial", "name", "fleet", "status", "chemistry", "capacity_ah", "cell_count", "last_sample_at"]
    list_filter = ["status", "fleet", "chemistry", "simulated"]
    search_fields = ["serial", "name"]
    readonly_fields = ["status", "summary", "cell_count", "first_sample_at", "last_sample_at"]
    actions = ["issue_upload_token"]

    def save_model(self, request: HttpRequest, obj: Pack, form: Any, change: bool) -> None:
        obj.stale = change
        obj.save(update_fields=[*form.changed_data, "stale"] if change else None)  # workers write the other fields
        transaction.on_commit(partial(queues.ask_for_diagnosis, obj.pk))

    @admin.action(description="Make a new upload token", permissions=["change"])
    def issue_upload_token(self, request: HttpRequest, packs: QuerySet[Pack]) -> None:
        for pack in packs:
            self.message_user(request, f"Token for {pack}, shown only this once: {Token.issue(pack=pack)}")


@admin.register(Upload)
class UploadAdmin(MadeByTheSystem):
    list_display = ["__str__", "pack", "received_at", "state", "rows", "detail"]
    list_filter = ["state"]
    search_fields = ["pack__serial", "filename"]
    actions = ["read_again"]

    def has_retry_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("fleet.add_upload")

    @admin.action(description="Read rejected or failed uploads again", permissions=["retry"])
    def read_again(self, request: HttpRequest, uploads: QuerySet[Upload]) -> None:
        for upload in uploads.filter(state__in=[Upload.State.REJECTED, Upload.State.FAILED]):
            ingest.read_again(upload)
            level = messages.ERROR if upload.detail else messages.SUCCESS
            self.message_user(request, f"{upload}: {upload.detail or f'{upload.rows:,} samples stored.'}", level)


class FaultEventInline(admin.TabularInline):
    model = FaultEvent
    readonly_fields = ("at", "sample_at", "user", "action", "severity", "text")
    fields = readonly_fields
    can_delete = False
    max_num = 0


class FaultForm(forms.ModelForm):
    reason = forms.CharField(
        required=False, widget=forms.Textarea(attrs={"rows": 2}), help_text="Goes into the history."
    )

    def clean_state(self) -> str:
        fault, state = self.instance, self.cleaned_data["state"]
        others = fault.pack.faults.filter(cell=fault.cell, kind=fault.kind, state__in=OPEN_STATES).exclude(pk=fault.pk)
        if state in OPEN_STATES and others.exists():
            raise forms.ValidationError("A newer fault of this cell and kind is already open.")
        return state


@admin.register(Fault)
class FaultAdmin(MadeByTheSystem):
    form = FaultForm
    list_display = ["__str__", "severity", "state", "present", "since", "last_seen_at"]
    list_filter = ["state", "severity", "kind", "pack__fleet"]
    list_select_related = ["pack"]
    search_fields = ["pack__serial"]
    readonly_fields = ["pack", "cell", "kind", "severity", "present", "since", "detected_at", "last_seen_at", "finding"]
    fields = ["state", "reason", *readonly_fields]
    inlines = [FaultEventInline]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("fleet.change_fault")

    def save_model(self, request: HttpRequest, obj: Fault, form: Any, change: bool) -> None:
        if form.has_changed():
            obj.save(update_fields=["state"])
            action = obj.state if "state" in form.changed_data else "commented"
            obj.events.create(
                user_id=request.user.pk, action=action, severity=obj.severity, text=form.cleaned_data["reason"]
            )
            refresh_status(obj.pack, obj.pack.diagnosis())


@admin.register(Token)
class TokenAdmin(MadeByTheSystem):
    list_display = ["prefix", "user", "pack", "created_at"]
    list_select_related = ["user", "pack"]

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("fleet.delete_token")


admin.site.register(Chunk, MadeByTheSystem, list_display=["pack", "start_s", "end_s", "rows"])
admin.site.register(
    Cycle, MadeByTheSystem, list_display=["pack", "kind", "start_s", "end_s", "net_ah"], list_filter=["kind"]
)
admin.site.register(
    Record,
    MadeByTheSystem,
    list_display=["cycle", "detector", "version", "state", "reason"],
    list_filter=["detector", "state"],
)
admin.site.register(Report, MadeByTheSystem, list_display=["pack", "made_at"])
admin.site.register(FaultEvent, MadeByTheSystem, list_display=["fault", "at", "action", "severity", "user"])
