from django.contrib import admin
from django.contrib.auth import views as auth_views
from django.urls import path
from django.views.decorators.csrf import csrf_exempt

from fleet.api import api
from fleet.api.problems import no_such_route
from fleet.views import health, lists, pack, uploading

urlpatterns = [
    path("", lists.fleet, name="fleet"),
    path("faults/", lists.faults, name="faults"),
    path("add-pack/", uploading.add_pack, name="add_pack"),
    path("packs/<str:serial>/", pack.page, name="pack"),
    path("packs/<str:serial>/charts/<slug:name>.json", pack.chart, name="chart"),
    path("packs/<str:serial>/upload/", uploading.upload, name="upload"),
    path("packs/<str:serial>/preview/", uploading.preview, name="preview"),
    path("accounts/login/", auth_views.LoginView.as_view(), name="login"),
    path("accounts/logout/", auth_views.LogoutView.as_view(), name="logout"),
    path("admin/", admin.site.urls),
    path("api/v1/", api.urls),
    path("api/<path:rest>", csrf_exempt(no_such_route)),
    path("healthz", health.healthz),
]
