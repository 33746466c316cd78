"""Tenantry: from a signed order to a working tenant."""

import sys

from app.moved import Finder

sys.meta_path.insert(0, Finder())
