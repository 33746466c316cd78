"""Finds the keys that Keycloak does not know, for any of which it refuses a whole import.

They get a notice and are no fault, because a newer Keycloak may know them.
"""

from collections.abc import Iterator
from difflib import get_close_matches

from app.keycloak.realm_file.model import ResourceType, resources_of
from app.saga.run import Json

_VERSION = "26.7"
# The fields of that version's representations. `userProfile` is Tenantry's own, and is not sent with the import.
_KNOWN = {
    "realm": """
        accessCodeLifespan accessCodeLifespanLogin accessCodeLifespanUserAction accessTokenLifespan
        accessTokenLifespanForImplicitFlow accountTheme actionTokenGeneratedByAdminLifespan
        actionTokenGeneratedByUserLifespan adminEventsDetailsEnabled adminEventsEnabled adminPermissionsClient
        adminPermissionsEnabled adminTheme applicationScopeMappings applications attributes authenticationFlows
        authenticatorConfig browserFlow browserSecurityHeaders bruteForceProtected bruteForceStrategy certificate
        clientAuthenticationFlow clientOfflineSessionIdleTimeout clientOfflineSessionMaxLifespan clientPolicies
        clientProfiles clientScopeMappings clientScopes clientSessionIdleTimeout clientSessionMaxLifespan
        clientTemplates clients codeSecret components defaultDefaultClientScopes defaultGroups defaultLocale
        defaultOptionalClientScopes defaultRole defaultRoles defaultSignatureAlgorithm directGrantFlow displayName
        displayNameHtml dockerAuthenticationFlow duplicateEmailsAllowed editUsernameAllowed emailTheme enabled
        enabledEventTypes eventsEnabled eventsExpiration eventsListeners failureFactor federatedUsers
        firstBrokerLoginFlow groups id identityProviderMappers identityProviders internationalizationEnabled
        keycloakVersion localizationTexts loginTheme loginWithEmailAllowed maxDeltaTimeSeconds maxFailureWaitSeconds
        maxSecondaryAuthFailures maxTemporaryLockouts minimumQuickLoginWaitSeconds notBefore oauth2DeviceCodeLifespan
        oauth2DevicePollingInterval oauthClients offlineSessionIdleTimeout offlineSessionMaxLifespan
        offlineSessionMaxLifespanEnabled organizations organizationsEnabled otpPolicyAlgorithm otpPolicyCodeReusable
        otpPolicyDigits otpPolicyInitialCounter otpPolicyLookAheadWindow otpPolicyPeriod otpPolicyType
        otpSupportedApplications passwordCredentialGrantAllowed passwordPolicy permanentLockout privateKey
        protocolMappers publicKey quickLoginCheckMilliSeconds realm realmCacheEnabled refreshTokenMaxReuse
        registrationAllowed registrationEmailAsUsername registrationFlow rememberMe requiredActions requiredCredentials
        resetCredentialsFlow resetPasswordAllowed revokeRefreshToken roles scimApiEnabled scopeMappings smtpServer
        social socialProviders sslRequired ssoSessionIdleTimeout ssoSessionIdleTimeoutRememberMe ssoSessionMaxLifespan
        ssoSessionMaxLifespanRememberMe supportedLocales updateProfileOnInitialSocialLogin userCacheEnabled
        userFederationMappers userFederationProviders userManagedAccessAllowed users verifiableCredentialsEnabled
        verifyEmail waitIncrementSeconds webAuthnPolicyAcceptableAaguids webAuthnPolicyAttestationConveyancePreference
        webAuthnPolicyAuthenticatorAttachment webAuthnPolicyAvoidSameAuthenticatorRegister webAuthnPolicyCreateTimeout
        webAuthnPolicyExtraOrigins webAuthnPolicyPasswordlessAcceptableAaguids
        webAuthnPolicyPasswordlessAttestationConveyancePreference webAuthnPolicyPasswordlessAuthenticatorAttachment
        webAuthnPolicyPasswordlessAvoidSameAuthenticatorRegister webAuthnPolicyPasswordlessCreateTimeout
        webAuthnPolicyPasswordlessExtraOrigins webAuthnPolicyPasswordlessMediation
        webAuthnPolicyPasswordlessPasskeysEnabled webAuthnPolicyPasswordlessRequireResidentKey
        webAuthnPolicyPasswordlessResidentKey webAuthnPolicyPasswordlessRpEntityName webAuthnPolicyPasswordlessRpId
        webAuthnPolicyPasswordlessSignatureAlgorithms webAuthnPolicyPasswordlessUserVerificationRequirement
        webAuthnPolicyRequireResidentKey webAuthnPolicyResidentKey webAuthnPolicyRpEntityName webAuthnPolicyRpId
        webAuthnPolicySignatureAlgorithms webAuthnPolicyUserVerificationRequirement oAuth2DeviceCodeLifespan
        oAuth2DevicePollingInterval userProfile
    """,
    "client": """
        access adminUrl alwaysDisplayInConsole attributes authenticationFlowBindingOverrides
        authorizationServicesEnabled authorizationSettings baseUrl bearerOnly clientAuthenticatorType clientId
        clientTemplate consentRequired defaultClientScopes defaultRoles description directAccessGrantsEnabled
        directGrantsOnly enabled frontchannelLogout fullScopeAllowed id implicitFlowEnabled name
        nodeReRegistrationTimeout notBefore optionalClientScopes origin protocol protocolMappers publicClient
        redirectUris registeredNodes registrationAccessToken rootUrl secret serviceAccountsEnabled standardFlowEnabled
        surrogateAuthRequired type useTemplateConfig useTemplateMappers useTemplateScope webOrigins
    """,
    "mapper": "config consentRequired consentText id name protocol protocolMapper",
    "role": "attributes clientRole composite composites containerId description id name scopeParamRequired",
    "group": "access attributes clientRoles description id name parentId path realmRoles subGroupCount subGroups",
    "identity provider": """
        addReadTokenRoleOnCreate alias authenticateByDefault config displayName enabled firstBrokerLoginFlowAlias
        hideOnLogin internalId linkOnly organizationId postBrokerLoginFlowAlias providerId storeToken trustEmail types
        updateProfileFirstLoginMode updateProfileFirstLogin
    """,
    "identity provider mapper": "config id identityProviderAlias identityProviderMapper name",
    "flow": "alias authenticationExecutions builtIn description id providerId topLevel",
    "required action": "alias config defaultAction enabled name priority providerId",
}
_KINDS = {
    ResourceType.CLIENT: "client",
    ResourceType.MAPPER: "mapper",
    ResourceType.ROLE: "role",
    ResourceType.GROUP: "group",
    ResourceType.PROVIDER: "identity provider",
    ResourceType.PROVIDER_MAPPER: "identity provider mapper",
    ResourceType.ACTION: "required action",
}


def notices_for(realm: Json) -> Iterator[str]:
    checked = [("the realm", "realm", realm)]
    checked += [(f"flow {each['alias']}", "flow", each) for each in realm.get("authenticationFlows", ())]
    checked += [(each.what, _KINDS[each.type], each.raw) for each in resources_of(realm) if each.type in _KINDS]
    for what, kind, given in checked:
        known = _KNOWN[kind].split()
        for key in sorted(given.keys() - {*known, "builtIn"}):  # reading a role adds `builtIn`
            hint = "".join(f" Did you mean {each}?" for each in get_close_matches(key, known, n=1, cutoff=0.8))
            place = what[0].lower() + what[1:]
            yield f"unknown: {key[:80]} in {place}. Keycloak {_VERSION} refuses a key that it does not know.{hint}"
