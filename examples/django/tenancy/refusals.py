"""The page that says why a request is not served."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render


def refusal(request: HttpRequest, status: int, title: str, advice: str) -> HttpResponse:
    return render(request, "refusal.html", {"title": title, "advice": advice}, status=status)


def unavailable(request: HttpRequest) -> HttpResponse:
    return refusal(request, 503, "Temporarily unavailable", "Try again in a minute.")
