"""Moving a tenant through time, and reading what its buyer sees."""

import re
from datetime import UTC, datetime, timedelta

import httpx

from tests.support.waiting import until
from tests.support.world import text_of


def in_days(days):
    return (datetime.now(UTC) + timedelta(days=days)).isoformat()


def move_trial_end(lab, tenant, days):
    """Stands for the passing of time. The trial then ends in so many days, or has ended if they are negative."""
    moved = "UPDATE tenants SET trial_ends_at = now() + $2, billing_due_at = now() WHERE subdomain = $1"
    lab.sql(moved, tenant["subdomain"], timedelta(days=days))


def age_suspension(lab, days):
    lab.sql("UPDATE audit SET at = at - $1::interval", timedelta(days=days))
    older = "suspended_at = suspended_at - $1::interval, billing_suspended_at = billing_suspended_at - $1::interval"
    lab.sql(f"UPDATE tenants SET {older}, billing_due_at = now() WHERE suspended_at IS NOT NULL", timedelta(days=days))


def catch_up(lab):
    """Waits until the workers have done all that billing calls for now."""
    busy = """
    SELECT FROM tenants WHERE billing_due_at < now() + interval '2 minutes'
    UNION ALL SELECT FROM runs WHERE held OR due_at < now() + interval '2 minutes'
    UNION ALL SELECT FROM outbox WHERE delivered_at IS NULL AND topic LIKE 'mail%'
    """
    until(lambda: not lab.sql(busy))
    lab.await_checks()


def is_open(lab, world, tenant):
    """Whether Keycloak lets the tenant's people in, once the workers have caught up. The stage must agree."""
    catch_up(lab)
    is_enabled = world.get(tenant["subdomain"])["enabled"]
    assert (lab.api.tenant(tenant)["stage"] == "active") == is_enabled
    return is_enabled


def status_of(order):
    return httpx.get(order["status_url"] + ".json", timeout=60).raise_for_status().json()


def subjects(world, tenant, about):
    return [mail["Subject"] for mail in world.mail_to(tenant["owner_email"]) if re.search(about, mail["Subject"])]


def confirmation_links(world, email):
    return [link for mail in world.mail_to(email) for link in re.findall(r"http\S+/order/confirm/\S+", text_of(mail))]
