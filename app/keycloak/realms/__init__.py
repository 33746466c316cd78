"""A realm and its settings."""

from app.keycloak.realms.backchannel_logout import BackchannelLogout
from app.keycloak.realms.realm import Realm, RealmOwnershipCheck
from app.keycloak.realms.settings import Events, MailSettings, Settings, Themes
from app.keycloak.realms.sign_in import RealmDisabled, RealmEnabled, SessionsEnded
from app.keycloak.realms.user_profile import NamesAsTyped, ProfileAttribute

__all__ = [
    "BackchannelLogout",
    "Events",
    "MailSettings",
    "NamesAsTyped",
    "ProfileAttribute",
    "Realm",
    "RealmDisabled",
    "RealmEnabled",
    "RealmOwnershipCheck",
    "SessionsEnded",
    "Settings",
    "Themes",
]
