"""The project's settings. Migrations need only DATABASE_URL, which Tenantry sets to each tenant's in turn."""

import os
from pathlib import Path

import dj_database_url

BASE_DIR = Path(__file__).resolve().parents[1]

SECRET_KEY = os.environ.get("DJANGO_SECRET_KEY", "")
CATALOG_URL = os.environ.get("CATALOG_URL", "")  # the address of Tenantry's console
CATALOG_TOKEN = os.environ.get("CATALOG_TOKEN", "")  # an API token with the role `service`
CATALOG_MAX_AGE = int(os.environ.get("CATALOG_MAX_AGE", "30"))  # seconds
WEBHOOK_SECRET = os.environ.get("WEBHOOK_SECRET", "")  # the same as TENANTRY_WEBHOOK_SECRET
OIDC_CLIENT_ID = "notes"

ALLOWED_HOSTS = ["*"]  # The tenant middleware refuses every host that the catalog does not know.
DATABASES = {"default": dj_database_url.config()} if "DATABASE_URL" in os.environ else {}

# Every process must use the same cache, because an event reaches only one of them. Files serve one machine.
CACHES = {
    "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": os.environ["CACHE_URL"]}
    if "CACHE_URL" in os.environ
    else {
        "BACKEND": "django.core.cache.backends.filebased.FileBasedCache",
        "LOCATION": BASE_DIR / ".catalog_cache",
        "OPTIONS": {"MAX_ENTRIES": 100_000},
    }
}

INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "notes"]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "tenancy.middleware.tenant_middleware",  # It comes before sessions and users, which are in the tenant's database.
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [BASE_DIR / "templates"],
        "OPTIONS": {"context_processors": ["django.template.context_processors.request"]},
    }
]
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"], "level": "WARNING"},
}
ROOT_URLCONF = "config.urls"
WSGI_APPLICATION = "config.wsgi.application"
LOGIN_URL = "sign-in"
SESSION_COOKIE_AGE = 8 * 3600
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"
