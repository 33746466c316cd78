"""What a new realm has, so that a setting which the blueprint no longer gives can be taken back.

Only values that are not off, zero or empty are listed. A test compares them with a real Keycloak's.
"""

from typing import Any

_WEBAUTHN = {
    "RpEntityName": "keycloak",
    "SignatureAlgorithms": ["ES256", "RS256"],
    "AttestationConveyancePreference": "not specified",
    "AuthenticatorAttachment": "not specified",
    "RequireResidentKey": "not specified",
    "ResidentKey": "not specified",
    "UserVerificationRequirement": "not specified",
}
_PASSWORDLESS = _WEBAUTHN | {"ResidentKey": "required", "UserVerificationRequirement": "required"}

DEFAULTS: dict[str, Any] = {
    "accessCodeLifespan": 60,
    "accessCodeLifespanLogin": 1800,
    "accessCodeLifespanUserAction": 300,
    "accessTokenLifespan": 300,
    "accessTokenLifespanForImplicitFlow": 900,
    "actionTokenGeneratedByAdminLifespan": 43200,
    "actionTokenGeneratedByUserLifespan": 300,
    "oauth2DeviceCodeLifespan": 600,
    "oauth2DevicePollingInterval": 5,
    "offlineSessionIdleTimeout": 2592000,
    "offlineSessionMaxLifespan": 5184000,
    "ssoSessionIdleTimeout": 1800,
    "ssoSessionMaxLifespan": 36000,
    "defaultSignatureAlgorithm": "RS256",
    "eventsListeners": ["jboss-logging"],
    "loginWithEmailAllowed": True,
    "sslRequired": "external",
    "bruteForceStrategy": "MULTIPLE",
    "failureFactor": 30,
    "maxDeltaTimeSeconds": 43200,
    "maxFailureWaitSeconds": 900,
    "minimumQuickLoginWaitSeconds": 60,
    "quickLoginCheckMilliSeconds": 1000,
    "waitIncrementSeconds": 60,
    "otpPolicyAlgorithm": "HmacSHA1",
    "otpPolicyDigits": 6,
    "otpPolicyLookAheadWindow": 1,
    "otpPolicyPeriod": 30,
    "otpPolicyType": "totp",
    "browserFlow": "browser",
    "clientAuthenticationFlow": "clients",
    "directGrantFlow": "direct grant",
    "dockerAuthenticationFlow": "docker auth",
    "firstBrokerLoginFlow": "first broker login",
    "registrationFlow": "registration",
    "resetCredentialsFlow": "reset credentials",
    **{f"webAuthnPolicy{key}": value for key, value in _WEBAUTHN.items()},
    **{f"webAuthnPolicyPasswordless{key}": value for key, value in _PASSWORDLESS.items()},
    # In `browserSecurityHeaders`:
    "contentSecurityPolicy": "frame-src 'self'; frame-ancestors 'self'; object-src 'none';",
    "referrerPolicy": "no-referrer",
    "strictTransportSecurity": "max-age=31536000; includeSubDomains",
    "xContentTypeOptions": "nosniff",
    "xFrameOptions": "SAMEORIGIN",
    "xRobotsTag": "none",
}


def default_for(key: str, applied: object) -> Any:
    return DEFAULTS.get(key, type(applied)())
