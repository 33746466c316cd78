"""Encrypts the secrets that Tenantry cannot derive, and so has to store."""

from base64 import urlsafe_b64encode

from cryptography.fernet import Fernet, InvalidToken


def encrypt(key: str, secret: str) -> str:
    """`key` is a derived secret, which has 64 hexadecimal digits."""
    return _cipher(key).encrypt(secret.encode()).decode()


def decrypt(key: str, token: str) -> str | None:
    """Returns None if it was encrypted with another key, or has been altered."""
    try:
        return _cipher(key).decrypt(token).decode()
    except (InvalidToken, ValueError):
        return None


def _cipher(key: str) -> Fernet:
    return Fernet(urlsafe_b64encode(bytes.fromhex(key)))
