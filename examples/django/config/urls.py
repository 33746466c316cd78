"""The project's addresses."""

from django.urls import path
from notes import views
from tenancy import events, oidc

urlpatterns = [
    path("", views.notes, name="notes"),
    path("reports", views.reports, name="reports"),
    path("sign-in", oidc.sign_in, name="sign-in"),
    path("callback", oidc.callback, name="callback"),
    path("sign-out", oidc.sign_out, name="sign-out"),
    path("events", events.receive, name="events"),
]
