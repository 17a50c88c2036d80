from django.contrib import admin
from django.contrib.admin.apps import AdminConfig
from django.http import HttpRequest


class Site(admin.AdminSite):
    """The Django admin shows every fleet, so it is for site admins alone."""

    site_header = site_title = "Packwarden admin"

    def has_permission(self, request: HttpRequest) -> bool:
        return request.user.is_active and request.user.is_superuser


class SiteAdminsOnly(AdminConfig):
    default_site = "fleet.access.site.Site"
