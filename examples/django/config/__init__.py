"""The settings and addresses of the Django project."""
