"""The saga engine. It knows no tenant and no web."""
