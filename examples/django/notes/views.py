"""The product's two pages."""

from django.contrib.auth.decorators import login_required
from django.db.models import Count
from django.forms import modelform_factory
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from tenancy.features import feature_required

from notes.models import Note

NoteForm = modelform_factory(Note, fields=["text"], labels={"text": "New note"})


@login_required
def notes(request: HttpRequest) -> HttpResponse:
    form = NoteForm(request.POST or None, instance=Note(author=request.user), label_suffix="")
    if form.is_valid():
        form.save()
        return redirect("notes")
    latest = Note.objects.select_related("author").order_by("-created_at")[:100]
    return render(request, "notes.html", {"form": form, "notes": latest})


@login_required
@feature_required("reports")
def reports(request: HttpRequest) -> HttpResponse:
    authors = Note.objects.values("author__email").annotate(notes=Count("id")).order_by("-notes")
    return render(request, "reports.html", {"authors": authors})
