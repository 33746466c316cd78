"""What people may do to tenants, and a model of what must be true in the real systems afterwards."""

import json
from dataclasses import dataclass, field

from tests.support.adopting import grant_rights
from tests.support.background import sql
from tests.support.backups import BOTH, backups_of, write_note
from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.lab import with_database
from tests.support.payments import pay
from tests.support.sign_in import PASSWORD
from tests.support.waiting import until
from tests.support.world import OWNERS

SALES = 'sales = ["sales"]'
CAN_LOG_IN = "pg_roles WHERE rolcanlogin AND rolname"
COMPANY, OWN_GROUP = "Audit", "field"
RENAMABLE = ("accountant", "tenant-admin")
# Every blueprint has this overlay, for the package of its name.
OVERLAY = """
[features]
seats = 10

[[overlays]]
name = "enterprise"
when = { package = "enterprise" }
realm = "enterprise.json"
features = { seats = 500 }

[mail]"""
ENTERPRISE = {"clients": [{"clientId": "reporting"}], "ssoSessionMaxLifespan": 50_000}
BLUEPRINTS = {
    "default": [],
    "a role taken from a group": [(SALES, "sales = []")],
    "a group removed": [(SALES, "")],
    "a group renamed": [(SALES, 'sellers = ["sales"]\n[realm.renamed]\ngroups = { sales = "sellers" }')],
    "a group named like the company": [(SALES, f'{SALES}\n{COMPANY} = ["accountant"]')],
    "a group named like the tenant's own": [(SALES, f'{SALES}\n{OWN_GROUP} = ["accountant"]')],
    "owners get a role": [("[realm]", '[realm]\nowner_roles = ["accountant"]')],
    "other settings": [("failureFactor = 10", ""), ('"Main branch"', '"Head office"')],
}


@dataclass
class Tenant:
    order: dict
    person: str  # whoever read mail at the owner's address when it was ordered
    may_be_built: bool
    stage: str = "provisioning"
    realm_id: str | None = None
    shared: list = field(default_factory=list)  # paths of what it has in the shared realm
    owner_id: str | None = None
    former_owners: set = field(default_factory=set)
    clerk: str | None = None  # the id of a user that the tenant added, to its company, to `sales` and to its own group
    clerk_email: str = field(default_factory=an_address)
    clerks_groups: set = field(default_factory=set)
    sales_group: str | None = None
    own_group: str | None = None
    requests: dict = field(default_factory=dict)  # for each id, the guest's address, or None for the clerk's role
    has_overlay: bool = False
    kept_address: str | None = None  # a redirect address that was added by hand, and kept
    own_seats: int | None = None  # an override of that feature
    notes: list = field(default_factory=list)  # which its application has written to its database
    backups: dict = field(default_factory=dict)  # the notes that each holds, by its id

    @property
    def name(self):
        return self.order["subdomain"]

    @property
    def is_live(self):
        return self.stage not in ("deleted", "undone")


class Model:
    def __init__(self, lab, world, second_postgres, restart, dice, folder):
        """`folder` is the one in which `restart` writes the blueprint."""
        (folder / "enterprise.json").write_text(json.dumps(ENTERPRISE))
        self.world, self.dice = world, dice
        self.postgres = {"main": world.postgres_url, "second": second_postgres}  # by cell
        self.restart = lambda lab, *replacements: restart(lab, ("[mail]", OVERLAY), *replacements)
        self.lab = self.restart(lab)
        self.tenants, self.log = [], []
        self.readers = {}  # who reads mail at each address
        self.holders = {}  # who holds each account in the shared realm
        self.free_addresses = []  # left behind, or only claimed
        self._staff()

    def play(self):
        """One move, and then the checks."""
        live = [tenant for tenant in self.tenants if tenant.is_live]
        tenant = self.dice.choice(live) if live else None
        if tenant is None or (len(live) < 3 and self.dice.random() < 0.1):
            move = self.adopt if self.tenants and self.dice.random() < 0.3 else self.order
        else:
            move = self.dice.choice(self._moves(tenant))
        self.log.append(f"{move.__name__} {tenant and tenant.name}")
        self.log[-1] += f": {move(tenant)}"
        self.lab.settle()
        self.verify(live)

    def finish(self, tenant):
        """Whatever has happened to it, an admin can get rid of it."""
        self.log.append(f"finish {tenant.name}")
        for action in ("pause", "abandon"):
            self._post("admin", f"/api/runs/{self.lab.api.tenant(tenant.order)['run_id']}/{action}")
        self.lab.api.delete(tenant.order)
        self.lab.settle()
        self.verify([tenant])
        assert tenant.stage == "deleted"

    def verify(self, tenants):
        names = {realm["id"]: realm["realm"] for realm in self.world.get("", briefRepresentation=True)}
        for tenant in [*tenants, *(each for each in self.tenants[-1:] if each not in tenants)]:
            tenant.stage = self.lab.api.tenant(tenant.order)["stage"]
            tenant.realm_id = tenant.realm_id or next((i for i, name in names.items() if name == tenant.name), None)
            if not tenant.is_live:
                self._verify_gone(tenant, names)
            elif tenant.realm_id:
                assert tenant.may_be_built, "built without a payment"
                self._verify_access(tenant, names[tenant.realm_id])
                self._verify_layers(tenant, names[tenant.realm_id])
                self._verify_data(tenant)

    def _moves(self, tenant):
        if tenant.stage == "provisioning":
            return [self.pay, self.pay, self.operate, self.operate, self.offboard]
        if not tenant.clerk:
            return [self.operate, self.delete_now, self.offboard]
        by_hand = [self.rename, self.delete, self.change_address, self.lose_mark]
        if tenant.stage == "offboarding":
            return [
                self.operate,
                self.operate,
                self.delete_now,
                self.delete_now,
                self.offboard,
                self.grant,
                self.repair,
                *by_hand,
            ]
        often = [self.repair, self.change_blueprint, self.grant, self.change]
        turn = [self.resume] * 4 if tenant.stage == "suspended" else [self.suspend] * 2
        layers = [self.change_package, self.keep_an_address, self.override]
        return [
            *[self.restore_database, self.restore_realm, self.move] * 2,
            *often,
            *often,
            *layers,
            *layers,
            *turn,
            *by_hand,
            self.revoke,
            self.roll_out,
            self.operate,
            self.offboard,
        ]

    # Through Tenantry. Any of these may be refused; none may meet an error.

    def order(self, _):
        earlier = [*self.free_addresses, *(tenant.order["owner_email"] for tenant in self.tenants[-2:])]
        email = self.dice.choice([an_address(), *earlier])
        payment = self.dice.choice(["offline", "offline", "online"])
        order = self.lab.api.order(company_name_en=COMPANY, owner_email=email, payment=payment)
        self.tenants.append(Tenant(order, self.readers.setdefault(email, email), payment == "offline"))
        if payment == "offline" and self.dice.random() < 0.25:
            midway = self.dice.randrange(10, 60)
            until(lambda: (now := self.lab.api.tenant(order))["progress"] >= midway or now["status"] == "failed")
            return f"{order['subdomain']} for {email}, and at {midway}% {self.operate(self.tenants[-1])}"
        return f"{order['subdomain']} for {email}, {payment}"

    def adopt(self, _):
        name, email = unique(), an_address()
        self.world.send("POST", "", body={"realm": name, "enabled": True, "groups": [{"name": "sales"}]})
        self.world.add_user(name, email, emailVerified=True)
        wish = {"subdomain": name, "company_name_en": COMPANY, "owner_email": email}
        grant_rights(self.lab, self.world, wish)
        self.lab.api.post("/api/tenants/adopt", json=wish).raise_for_status()
        self.tenants.append(Tenant(self.lab.api.tenant(wish), self.readers.setdefault(email, email), True))
        return name

    def suspend(self, tenant):
        return self._post("operator", f"/api/tenants/{tenant.name}/suspend")

    def resume(self, tenant):
        return self._post("operator", f"/api/tenants/{tenant.name}/resume")

    def change(self, tenant):
        """One that fails is undone, or else retried by nobody."""
        email = self.dice.choice([an_address(), *self.free_addresses])
        wish = self.dice.choice([{"company_name_en": unique()}, {"owner_email": email, "owner_name": "Next"}])
        if (status := self._post("admin", f"/api/tenants/{tenant.name}/change", **wish)) == 202:
            assert tenant.stage == "active"
            self.lab.settle()
            now = self.lab.api.tenant(tenant.order)
            if now["status"] != "completed":
                self.lab.api.reaches(self.lab.api.act(now, "compensate"), "compensated")
            elif wish.get("owner_email") not in (None, tenant.order["owner_email"]):
                tenant.former_owners |= {tenant.owner_id} - {None}
                tenant.order, tenant.person = now, self.readers.setdefault(email, email)
                tenant.owner_id = self.world.user(self._realm_of(tenant), email)["id"]
                tenant.former_owners.discard(tenant.owner_id)
        return wish, status

    def change_package(self, tenant):
        package = "basic" if self.lab.api.tenant(tenant.order)["package"] == "enterprise" else "enterprise"
        if is_done := self._completes("POST", tenant, "change", package=package):
            tenant.has_overlay = package == "enterprise"
        return package, is_done

    def keep_an_address(self, tenant):
        realm, client_id, address = self._realm_of(tenant), f"{tenant.name}-angular-client", f"https://{unique()}.test/"
        for client in self.world.get(realm, "clients", clientId=client_id):  # an adopted tenant may have none
            self.world.change(realm, f"clients/{client['id']}", redirectUris=[*client["redirectUris"], address])
        if is_done := self._completes("POST", tenant, "keep", resources=[f"realm/client:{client_id}"], reason="Theirs"):
            tenant.kept_address = address if address in str(self.lab.api.overrides(tenant.order)) else None
        return is_done

    def override(self, tenant):
        """Takes the place of all its overrides."""
        seats = self.dice.choice([None, 25])
        if is_done := self._completes("PUT", tenant, "overrides", features={"seats": seats} if seats else {}):
            tenant.kept_address, tenant.own_seats = None, seats
        return seats, is_done

    def restore_database(self, tenant):
        """Goes back to any of its backups."""
        self._back_up(tenant)
        if not tenant.backups:
            return None
        self._write_a_note(tenant)
        backup = self.dice.choice(list(tenant.backups))
        if is_done := self._completes_or_fails_at("restore-tenant/SwitchDatabase", tenant, "restore", backup=backup):
            tenant.notes = tenant.backups[backup]
        return is_done

    def restore_realm(self, tenant):
        """Takes away a user who was added after the backup. Everything else must be as it was."""
        if not (backup := self._back_up(tenant)):
            return None
        realm, parts = self._realm_of(tenant), BOTH if tenant.order["database"] else ["realm"]
        stray = self.world.add_user(realm, an_address())
        wish = {"backup": backup, "parts": parts}
        if not (is_done := self._completes_or_fails_at("restore-tenant/ImportRealm", tenant, "restore", **wish)):
            self.world.send("DELETE", self._realm_of(tenant), f"users/{stray}")
        return is_done

    def move(self, tenant):
        self._write_a_note(tenant)
        cell = next(each for each in self.postgres if each != self.lab.api.tenant(tenant.order)["cell"])
        for run in self.lab.sql("SELECT id FROM runs WHERE saga = 'delete-former-copy' AND status = 'waiting'"):
            self._post(self.dice.choice(["operator", "admin", "admin"]), f"/api/runs/{run['id']}/signals/delete-now")
        self.lab.settle()
        is_done = self._completes_or_fails_at("move-tenant/BackUp", tenant, "move", cell=cell)
        assert (self.lab.api.tenant(tenant.order)["cell"] == cell) == is_done
        return cell, is_done

    def pay(self, tenant):
        event = self.dice.choice(["payment.succeeded", "payment.succeeded", "payment.failed"])
        tenant.may_be_built |= event == "payment.succeeded"
        return event, pay(self.lab, tenant.order, event, unique()).status_code

    def operate(self, tenant):
        role = self.dice.choice(["operator", "admin"])
        action = self.dice.choice(["pause", "resume", "retry", "compensate", "abandon", "signals/erp-completed"])
        status = self._post(role, f"/api/runs/{self.lab.api.tenant(tenant.order)['run_id']}/{action}", success=True)
        calls_it_off = tenant.stage == "offboarding" and action in ("pause", "compensate", "abandon")
        assert status == 403 or not (calls_it_off and role == "operator")
        return role, action, status

    def offboard(self, tenant):
        return self._post("admin", f"/api/tenants/{tenant.name}/offboard")

    def delete_now(self, tenant):
        return self._post("admin", f"/api/runs/{self.lab.api.tenant(tenant.order)['run_id']}/signals/delete-now")

    def repair(self, tenant):
        role, restore = self.dice.choice([("operator", False), ("operator", True), ("admin", False), ("admin", True)])
        preview = self.lab.api.get(f"/api/tenants/{tenant.name}/drift").text
        status = self._post(role, f"/api/tenants/{tenant.name}/repair", restore_access=restore)
        self.lab.settle()
        if status == 202:
            assert tenant.stage in ("active", "suspended")
            self.lab.api.reaches(self.lab.api.tenant(tenant.order), "completed")
            left = {each["kind"] for each in self.lab.api.drift(tenant.order)}
            assert left <= (set() if restore else {"access"}), left
            if "It has members, which would be lost" in preview:
                tenant.clerks_groups.discard(tenant.sales_group)
            if restore and role == "admin":
                tenant.owner_id = tenant.owner_id or self.world.user(tenant.name, tenant.order["owner_email"])["id"]
        return role, restore, status

    def change_blueprint(self, _):
        name = self.dice.choice(list(BLUEPRINTS))
        self.lab = self.restart(self.lab, *BLUEPRINTS[name])
        self._staff()
        return name

    def roll_out(self, _):
        for tenant in self.tenants:
            if tenant.stage in ("active", "suspended"):
                self.lab.api.get(f"/api/tenants/{tenant.name}/drift")
        if behind := self.lab.api.preview()["tenants"]:
            self.lab.roll_out()
        else:
            assert "nothing to do" in self.lab.api.start_roll_out(expect=409)["detail"]
        return behind

    def grant(self, tenant):
        guest = self.dice.choice([an_address(), None])
        wish = (
            {"kind": "b2b-access", "user_name": "Guest", "ends_on": "2999-01-01"}
            if guest
            else {"kind": "role-promotion"}
        )
        wish |= {"subdomain": tenant.name, "user_email": guest or tenant.clerk_email, "role": "accountant"}
        reply = self.staff["operator"].post(
            "/api/access-requests", json=wish | {"reason": "Audit", "requester_email": an_address()}
        )
        if reply.is_success:
            assert tenant.stage == "active"
            tenant.requests[reply.json()["id"]] = guest
            self.lab.settle()
            self._post("admin", f"/api/access-requests/{reply.json()['id']}/approve")
        return guest, reply.status_code

    def revoke(self, tenant):
        return [self._post("admin", f"/api/access-requests/{request}/revoke") for request in list(tenant.requests)[-1:]]

    # Directly in Keycloak.

    def rename(self, tenant):
        realm, new = self._realm_of(tenant), unique()
        groups, roles = self.world.get(realm, "groups"), self.world.get(realm, "roles")
        others = [group for group in groups if group["id"] != tenant.own_group]
        path, key = self.dice.choice(
            [
                ("", "realm"),
                *([(f"groups/{self.dice.choice(others)['id']}", "name")] if others else []),
                *((f"roles-by-id/{role['id']}", "name") for role in roles if role["name"] in RENAMABLE),
            ]
        )
        self.world.send("PUT", realm, path, (self.world.get(realm, path) if path else {}) | {key: new})
        return path, new

    def delete(self, tenant):
        realm = self._realm_of(tenant)
        path = self.dice.choice([f"users/{tenant.owner_id}", f"groups/{tenant.sales_group}"])
        if self._exists(realm, path):
            self.world.send("DELETE", realm, path)
            if path.startswith("users"):
                tenant.owner_id = None
            else:
                tenant.clerks_groups.discard(tenant.sales_group)
        return path

    def change_address(self, tenant):
        """The owner takes a new address: their own, or with no proof someone else's. The old one passes on."""
        old, new, verified = tenant.order["owner_email"], an_address(), self.dice.random() < 0.5
        account = self.world.user(OWNERS, old)
        if account and self.holders.get(account["id"]) == self.readers[old]:
            self.world.set_password(OWNERS, old, PASSWORD)
            self.world.change_address(OWNERS, old, new, verified)
            if verified:
                self.readers[new], self.readers[old] = self.readers[old], unique("successor")
            self.free_addresses = [old, new]
        return new, verified

    def lose_mark(self, tenant):
        if self.dice.random() < 0.5 or not tenant.shared:
            return self.world.send("PUT", self._realm_of(tenant), body={"attributes": {"another.tool": "1"}})
        path = self.dice.choice(tenant.shared)
        self.world.change(OWNERS, path, attributes={"tenantry.owner": ""} if path.startswith("clients") else {})
        return path

    # What must hold.

    def _verify_gone(self, tenant, names):
        assert tenant.realm_id not in names
        assert not any(self._exists(OWNERS, path) for path in tenant.shared)
        assert self.world.get(OWNERS, "clients", clientId=f"{tenant.name}-broker") == []
        assert self._cells_with(tenant, "pg_roles WHERE rolname") == []
        assert self._cells_with(tenant, "pg_database WHERE datname") == []
        assert self._in_force(tenant) == []
        kept = "SELECT FROM payments WHERE tenant_id = $1 AND status = 'accepted'"
        assert tenant.clerk or not self.lab.sql(kept, tenant.order["tenant_id"]), "paid for, and never delivered"

    def _verify_access(self, tenant, realm):
        if tenant.stage == "active" and not tenant.clerk:
            self._move_in(tenant)
        users, granted = self.world.get(realm, "users"), self._in_force(tenant)
        for former in tenant.former_owners:
            assert self.world.roles_of(realm, former) == set()
        links = [
            (user["id"], link["userId"])
            for user in users
            for link in self.world.get(realm, f"users/{user['id']}/federated-identity")
        ]
        assert len({shared for _, shared in links}) == len(links), "two accounts for one person"
        for shared in (shared for local, shared in links if local not in tenant.former_owners):
            assert self.holders.setdefault(shared, tenant.person) == tenant.person, "someone else's account"
        users = [user for user in users if user["id"] not in tenant.former_owners]
        if not tenant.clerk:
            return
        guests = [user["id"] for user in users if user["email"] in granted]
        assert {user["id"] for user in users} == {tenant.clerk, tenant.owner_id, *guests} - {None}
        assert len(guests) == len([guest for guest in granted if guest])
        mapped = self.world.get(realm, f"users/{tenant.clerk}/role-mappings/realm")
        assert len([role for role in mapped if not role["name"].startswith("default-")]) == granted.count(None)
        assert {group["id"] for group in self.world.get(realm, f"users/{tenant.clerk}/groups")} == tenant.clerks_groups
        for group in tenant.clerks_groups - {tenant.sales_group}:
            assert self.world.get(realm, f"groups/{group}")["realmRoles"] == []
        own = self.world.get(realm, f"groups/{tenant.own_group}")
        assert own["attributes"] == {"ours": ["yes"]}
        run = self.lab.api.run(self.lab.api.tenant(tenant.order))
        if tenant.stage == "suspended" and run["status"] in ("completed", "compensated"):
            assert not (self.world.get(realm)["enabled"] or self._cells_with(tenant, CAN_LOG_IN))
        assert not (tenant.stage == "offboarding" and run["status"] == "waiting" and self.world.get(realm)["enabled"])

    def _verify_layers(self, tenant, realm):
        if tenant.stage not in ("active", "suspended"):
            return
        clients = {each["clientId"]: each for each in self.world.get(realm, "clients")}
        assert ("reporting" in clients) == tenant.has_overlay
        assert (self.world.get(realm)["ssoSessionMaxLifespan"] == 50_000) == tenant.has_overlay
        assert tenant.kept_address in (None, *clients.get(f"{tenant.name}-angular-client", {}).get("redirectUris", ()))
        features = self.lab.api.get(f"/api/tenants/{tenant.name}/connection?secrets=false").json()["features"]
        seats = tenant.own_seats or (500 if tenant.has_overlay else 10)
        assert features == {"seats": seats} or (features == {} and not tenant.shared)  # adopted, and not yet repaired

    def _verify_data(self, tenant):
        cell = self.lab.api.tenant(tenant.order)["cell"]
        assert self._cells_with(tenant, CAN_LOG_IN) in ([], [cell]), "open in a cell that it has left"
        if tenant.stage == "active" and (tenant.notes or tenant.backups) and tenant.order["database"]:
            url = with_database(self.postgres[cell], tenant.order["database"])
            has_table = sql(url, "SELECT FROM pg_tables WHERE tablename = 'notes'")
            assert [row["text"] for row in has_table and sql(url, "SELECT text FROM notes ORDER BY 1")] == tenant.notes

    def _cells_with(self, tenant, condition):
        query, name = f"SELECT FROM {condition} = $1", tenant.order["database"]
        return [cell for cell, url in self.postgres.items() if sql(url, query, name)]

    def _write_a_note(self, tenant):
        if tenant.stage == "active" and self._cells_with(tenant, CAN_LOG_IN):
            write_note(self.lab.api, tenant.order, note := f"{len(self.log):04} {unique()}")
            tenant.notes = sorted([*tenant.notes, note])

    def _back_up(self, tenant):
        """Returns the backup's id, unless it was refused."""
        if not self._completes("POST", tenant, "backups"):
            return None
        backup = backups_of(self.lab.api, tenant.order)[0]["id"]
        tenant.backups[backup] = tenant.notes
        return backup

    def _completes_or_fails_at(self, step, tenant, what, **body):
        fault = self.lab.inject(step, Fails(times=self.dice.choice([0, 0, 1])))
        is_done = self._completes("POST", tenant, what, **body)
        fault.mend()
        return is_done

    def _completes(self, method, tenant, what, **body):
        """Starts an operation, and undoes it if it fails. It may be refused."""
        reply = self.lab.api.request(method, f"/api/tenants/{tenant.name}/{what}", json=body)
        assert reply.status_code < 500, reply.text
        self.lab.settle()
        if reply.status_code == 202 and self.lab.api.run(reply.json())["status"] != "completed":
            self.lab.api.reaches(self.lab.api.act(reply.json(), "compensate"), "compensated")
            return False
        return reply.status_code == 202

    def _move_in(self, tenant):
        """The tenant makes its own things."""
        name, world = tenant.name, self.world
        groups = {group["name"]: group for group in world.get(name, "groups", briefRepresentation=False)}
        company = next((group["id"] for group in groups.values() if "company_id" in group["attributes"]), None)
        own_name = unique() if OWN_GROUP in groups else OWN_GROUP
        tenant.own_group = world.add(name, "groups", {"name": own_name, "attributes": {"ours": ["yes"]}})
        tenant.sales_group = (groups.get("sales") or groups.get("sellers") or {}).get("id")
        tenant.owner_id = world.user(name, tenant.order["owner_email"])["id"]
        tenant.clerk = world.add_user(name, tenant.clerk_email, emailVerified=True)
        tenant.clerks_groups = {company, tenant.own_group, tenant.sales_group} - {None}
        for group in tenant.clerks_groups:
            world.send("PUT", name, f"users/{tenant.clerk}/groups/{group}")
        for broker in world.get(OWNERS, "clients", clientId=f"{name}-broker"):  # an adopted one has none
            tenant.shared = [f"clients/{broker['id']}", f"groups/{world.group(OWNERS, name)['id']}"]

    def _in_force(self, tenant):
        statuses = {each: self.lab.api.get(f"/api/access-requests/{each}").json()["status"] for each in tenant.requests}
        assert set(statuses.values()) <= {"PROVISIONED", "GRANTED", "CANCELLED"}, statuses
        return [tenant.requests[each] for each, status in statuses.items() if status != "CANCELLED"]

    def _staff(self):
        self.staff = {"operator": self.lab.client("operator"), "admin": self.lab.api}

    def _post(self, role, path, **body):
        reply = self.staff[role].post(path, json=body)
        assert reply.status_code < 500, reply.text
        return reply.status_code

    def _exists(self, realm, path):
        return self.world.keycloak.get(f"realms/{realm}/{path}").status_code == 200

    def _realm_of(self, tenant):
        return next(r["realm"] for r in self.world.get("", briefRepresentation=True) if r["id"] == tenant.realm_id)
