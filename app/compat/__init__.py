"""Adapters for what released programs and unfinished runs still need.

`app/moved.py` leads released names here. The rest of Tenantry imports only `old_sagas`, to register those.
"""
