"""The webhook at which Tenantry's events arrive."""

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST
from standardwebhooks import Webhook, WebhookVerificationError

from tenancy import catalog


@csrf_exempt
@require_POST
def receive(request: HttpRequest) -> HttpResponse:
    """Accepts every event with a valid signature, because Tenantry repeats any that is not accepted."""
    if not settings.WEBHOOK_SECRET:
        return HttpResponse("WEBHOOK_SECRET is not set.", status=503)
    try:
        event = Webhook(settings.WEBHOOK_SECRET).verify(request.body, dict(request.headers))
    except (WebhookVerificationError, ValueError):
        return HttpResponse("The signature is not valid.", status=401)
    if event["type"].startswith("tenant."):
        catalog.note_event(event["data"]["tenant_id"], event["data"]["revision"], event["data"]["stage"])
    return HttpResponse(status=204)
