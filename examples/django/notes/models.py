"""The product's data. No model has a column for the tenant, because each tenant has its own database."""

from django.conf import settings
from django.db import models


class Note(models.Model):
    """A short text that everyone in the tenant can read."""

    author = models.ForeignKey(settings.AUTH_USER_MODEL, on_delete=models.CASCADE)
    text = models.CharField(max_length=500)
    created_at = models.DateTimeField(auto_now_add=True)
