"""What a step knows about its tenant, and the resources that several steps refer to."""

from collections.abc import Collection
from functools import cached_property
from uuid import UUID

from app.blueprint import tenant_file
from app.blueprint.fields import LABELS
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.erp.adopted import AdoptedDatabase
from app.erp.database import TenantDatabase
from app.keycloak.admin import SHARED, Api
from app.keycloak.base import MARK
from app.keycloak.clients import Claim, Client, code_flow, fixed_claim
from app.keycloak.flows import Execution, Flow
from app.keycloak.groups import Group, group_name
from app.keycloak.read_cache import ReadCache
from app.keycloak.realm_file.contents import CONFIGURATION, REALM_FILE, RealmFileContext
from app.keycloak.realm_file.layered import LayeredFile
from app.keycloak.realms import Realm
from app.keycloak.users import User
from app.saga.run import Json
from app.saga.state import Value
from app.tenants import hosts, sso
from app.tenants.inventory import InventoryState
from app.tenants.overrides import Override, Target, edits_in
from app.tenants.platform import OWNERS_REALM
from app.tenants.price import Quote
from app.tenants.provision import realm_file
from app.tenants.provision.owner_account import LocalOwner, OwnerWithPassword, SharedOwnerAccount
from app.tenants.spec import CLIENTS_ROTATION, Origin, realm_in


class TenantState(InventoryState):
    """The state of a run that acts on one tenant. Its values are the tenant's spec and the facts of the run's steps."""

    subdomain = Value[str]()
    company_name_en = Value[str]()
    company_id = Value[str]()
    company_name_ar = Value[str | None]()
    branch_id = Value[str]()
    branch_name_en = Value[str | None]()
    branch_name_ar = Value[str | None]()
    owner_name = Value[str]()
    owner_email = Value[str]()
    phone = Value[str | None]()
    package = Value[str | None]()
    payment = Value[str]()
    price = Value[Json]()
    checkout_id = Value[str]()

    # Added by steps.
    owner_id = Value[str]()
    invoice_number = Value[str]()
    user_id = Value[str]()

    @property
    def id(self) -> UUID:
        return UUID(self.tenant_id)

    @property
    def blueprint(self) -> Blueprint:
        return self.services.blueprint

    @property
    def realm_name(self) -> str:
        return realm_in(self.all_values, self.subdomain)

    @cached_property
    def realm(self) -> Api:
        return self.services.keycloak.realm(self.realm_name, self.inventory, cache=self._reads_of("realm"))

    @cached_property
    def owners_realm(self) -> Api:
        return self.services.main.keycloak.realm(OWNERS_REALM, self.inventory, SHARED, self._reads_of(SHARED))

    def _reads_of(self, scope: str) -> ReadCache:
        reads: ReadCache = self.cache.setdefault(scope, ReadCache())
        return reads

    @property
    def own_realm(self) -> Realm:
        return Realm(
            self.realm, self.company_name_en, owner=self.tenant_id, fact="realm_id", enabled=not self.is_suspended
        )

    @property
    def origin(self) -> Origin:
        return Origin.from_state(self.all_values)

    @property
    def database(self) -> TenantDatabase | AdoptedDatabase:
        spec = self.database_spec
        return self.services.database_of(
            self.subdomain,
            self.tenant_id,
            self.inventory,
            spec.adopted_name,
            False,
            spec.prefix,
            self.database_rotation,
        )

    @property
    def is_suspended(self) -> bool:
        return bool(self.all_values.get("suspended"))

    @property
    def is_sandbox(self) -> bool:
        return bool(self.all_values.get("is_sandbox"))

    @property
    def app_url(self) -> str:
        return self.blueprint.address(subdomain=self.subdomain)

    @property
    def sign_in_url(self) -> str:
        """The application's address for an owner. With the hint, it can send them straight to the shared realm."""
        hint = f"{'&' if '?' in self.app_url else '?'}kc_idp_hint={OWNERS_REALM}"
        return self.app_url + (hint if self.has(Part.SHARED_OWNERS) else "")

    def value_of(self, name: str) -> str:
        """Returns the value of one of the blueprint's placeholders."""
        if name in ("base_domain", "product_name"):
            return str(getattr(self.blueprint, name))
        if name == "language":
            return self.get(name) or self.blueprint.default_language
        if name in (*LABELS, "tenant_id"):
            return self.get(name) or ""
        return self.app_url if name == "app_url" else self.own_fields.get(name, "")

    @cached_property
    def has_realm_layers(self) -> bool:
        """True if its realm differs from other tenants' in more than the values of the variables."""
        own = edits_in(self.overrides, Target.REALM) or self.all_values.get("sso") or self.all_values.get("domains")
        return bool(own) or any(each.realm for each in self.overlays)

    @cached_property
    def layered(self) -> LayeredFile:
        """The realm file with this tenant's layers, even if it has none."""
        file, blueprint = realm_file.for_tenant(self.services, self.value_of, self.realm_name), self.blueprint
        fragments = [file.filled(each.fragment.realm) for each in self.overlays]
        if provider := self.all_values.get("sso"):
            key = sso.key_for(self.services.derive_secret, self.tenant_id)
            fragments.append(sso.Provider(**provider).as_fragment(key))
        mirrors = {self.app_url: [hosts.app_url_at(blueprint, each) for each in self.all_values.get("domains", ())]}
        edits = edits_in(self.overrides, Target.REALM)
        return tenant_file.with_layers(blueprint, file, self.subdomain, self.has, fragments, edits, mirrors)

    @property
    def inactive_overrides(self) -> list[Override]:
        """The overrides of something that the tenant no longer has, such as the client of a former overlay."""
        of_realm = [each for each in self.overrides if each.target is Target.REALM]
        return [each for each in of_realm if not each.edit.applies_to(self.layered.whole)]

    @property
    def realm_source(self) -> str:
        """What messages call the place where the realm's clients and roles are defined."""
        return CONFIGURATION if self.has_realm_layers else REALM_FILE

    def contents(self, given_elsewhere: Collection[str | None] = ()) -> RealmFileContext:
        if self.has_realm_layers:
            return RealmFileContext(self.realm, self.layered, given_elsewhere, self.realm_source)
        file = realm_file.for_tenant(self.services, self.value_of, self.realm_name)
        return RealmFileContext(self.realm, file, given_elsewhere, self.realm_source)

    def settings(self, given: Json) -> Json:
        """Returns realm settings of the blueprint's, as the tenant's layers have changed them."""
        return self.layered.settings(given) if self.has_realm_layers else given

    @property
    def clients(self) -> dict[str, Client]:
        """Returns the clients that the blueprint has, by the column that holds the id."""
        both = {"web_client_id": (Part.WEB, self.web_client), "mobile_client_id": (Part.MOBILE, self.mobile_client)}
        return {column: client for column, (part, client) in both.items() if self.has(part)}

    @property
    def web_client(self) -> Client:
        return self._client(Part.WEB, tenant_file.web_client(self.blueprint, self.subdomain))

    @property
    def mobile_client(self) -> Client:
        return self._client(Part.MOBILE, tenant_file.mobile_client(self.blueprint, self.subdomain))

    @property
    def broker_secret(self) -> str:
        return self.services.derive_rotated(f"broker-secret:{self.tenant_id}", self.all_values.get(CLIENTS_ROTATION))

    @property
    def broker_client(self) -> Client:
        endpoint = self.services.addresses.broker_endpoint(self.subdomain, OWNERS_REALM)
        values = code_flow([endpoint], public=False, after_logout=f"{endpoint}/logout_response")
        return Client(
            self.owners_realm,
            f"{self.subdomain}-broker",
            values | {"fullScopeAllowed": False},
            secret=self.broker_secret,
            owner=self.tenant_id,
            # Later steps want these, and would each need requests of their own to add them.
            initial={"baseUrl": self.sign_in_url, "protocolMappers": [each.as_mapper() for each in self.broker_claims]},
        )

    @property
    def broker_claims(self) -> list[Claim]:
        return [fixed_claim("tenant_id", self.tenant_id), fixed_claim("tenant", self.subdomain)]

    @property
    def mobile_flow(self) -> Flow:
        forms = [Execution("auth-username-password-form", "REQUIRED")]
        return Flow(
            self.realm,
            tenant_file.MOBILE_FLOW,
            [
                Execution("auth-cookie", "ALTERNATIVE"),
                Execution("identity-provider-redirector", "ALTERNATIVE"),  # kc_idp_hint needs it
                Execution("mobile-forms", "ALTERNATIVE", forms),
            ],
        )

    @property
    def first_login_flow(self) -> Flow:
        # It runs only for someone who is not linked. Keycloak's default would give that person an account.
        return Flow(self.realm, tenant_file.OWNERS_FLOW, [Execution("deny-access-authenticator", "REQUIRED")])

    async def load_memory(self, step: str = "") -> None:
        await super().load_memory(step)
        renamed = self.blueprint.realm.renamed
        for kind, names in (("role", renamed.roles), ("group", renamed.groups)):
            for old, new in names.items():
                self.inventory.rename(f"realm/{kind}:{old}", f"realm/{kind}:{new}")

    def _client(self, part: Part, given: Json) -> Client:
        values = self.layered.client_values(given["clientId"]) if self.has(part) and self.has_realm_layers else given
        return Client(self.realm, given["clientId"], values, takes_back=True)

    @property
    def quote(self) -> Quote:
        return Quote.model_validate(self.price)

    @property
    def branch_name(self) -> str:
        return self.branch_name_en or self.blueprint.default_branch

    @property
    def company_group(self) -> Group:
        name, entry = group_name(self.company_name_en), self.inventory.entries.get("realm/company")
        # A group named `All/Hands` takes the name `All`, since a branch `Hands` would get the same path.
        paths = [*(f"/{each}" for each in self.blueprint.realm.groups), *self.blueprint.realm.file.groups]
        is_taken = any(path.split("/")[1] == name for path in paths)
        # Decided once: a group that the blueprint gains later must not take over the name.
        known_as = entry.applied.get("name") if entry else None
        if known_as == f"{name} (company)" or (known_as != name and is_taken):
            name += " (company)"
        names = {"name_en": self.company_name_en, "name_ar": self.company_name_ar}
        return Group(self.realm, name, {"company_id": self.company_id} | names, slot="company", known_by="company_id")

    @property
    def branch_group(self) -> Group:
        names = {"name_en": self.branch_name, "name_ar": self.branch_name_ar}
        return Group(
            self.realm,
            group_name(self.branch_name),
            {"branch_id": self.branch_id} | names,
            self.company_group,
            slot="branch",
            known_by="branch_id",
        )

    @property
    def shared_account(self) -> SharedOwnerAccount:
        mark = {"attributes": {MARK: [self.tenant_id]} | self._locale}
        return SharedOwnerAccount(
            self.owners_realm,
            self.owner_email,
            self.owner_name,
            mark,
            fact="shared_account_id",
            known_id=self.all_values.get("shared_account_id"),
            slot="owner",
            db=self.services.db,
        )

    @property
    def owners_group(self) -> Group:
        """Returns the tenant's group in the shared realm. Its member is the tenant's owner."""
        return Group(self.owners_realm, self.subdomain, owner=self.tenant_id, slot="tie")

    @property
    def owner_account(self) -> User:
        verified: Json = {"emailVerified": True}  # the only way in is through a link that was sent to this address
        who = (self.realm, self.owner_email, self.owner_name)
        tracking: Json = {"fact": "user_id", "known_id": self.all_values.get("user_id"), "slot": "owner"}
        if self.has(Part.SHARED_OWNERS):
            return LocalOwner(*who, verified, **tracking, shared=self.shared_account)
        return OwnerWithPassword(*who, verified | {"attributes": self._locale}, **tracking)

    @property
    def password_account(self) -> User:
        return self.shared_account if self.has(Part.SHARED_OWNERS) else self.owner_account

    @property
    def _locale(self) -> Json:
        """Returns the attribute that sets the language of Keycloak's own e-mails and pages."""
        return {"locale": [language]} if (language := self.get("language")) else {}


Provisioning = TenantState  # the name under which plug-ins know it
