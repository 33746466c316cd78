"""The JSON API, as tests use it."""

import secrets

import httpx

from tests.support.waiting import until

ENDED = ("completed", "compensated", "abandoned")
AT_REST = (*ENDED, "failed", "compensation_failed")


def unique(prefix="t"):
    return f"{prefix}-{secrets.token_hex(4)}"


def an_order(**changes):
    subdomain = changes.get("subdomain") or unique()
    order = {"subdomain": subdomain, "company_name_en": "Acme Trading", "owner_name": "Nora Haddad"}
    return order | {"owner_email": f"{unique('owner')}@example.com"} | changes


class Client(httpx.Client):
    def __init__(self, url, token, await_checks=lambda: None):
        """A client of one console. A lab's client is given `Lab.await_checks`."""
        super().__init__(base_url=url, headers={"authorization": f"Bearer {token}"}, timeout=60)
        self._await_checks = await_checks

    def order(self, **changes):
        response = self.post("/api/tenants", json=an_order(**changes))
        assert response.status_code == 201, response.text
        return response.json()

    def tenant(self, tenant):
        return self.get(f"/api/tenants/{tenant['subdomain']}").raise_for_status().json()

    def run(self, of):
        """`of` is a tenant, a run or a run's id."""
        return self.get(f"/api/runs/{run_id(of)}").raise_for_status().json()

    def step(self, of, name):
        return next(step for step in self.run(of)["steps"] if step["name"] == name)

    def reaches(self, of, status):
        """Waits for the status, and fails at once if the run comes to rest in another.

        The end of a run can make its tenant's check due, so it waits for that too.
        """
        run = until(lambda: (run := self.run(of))["status"] in (status, *AT_REST) and run, within=300)
        assert run["status"] == status, run["error"]
        if status in ENDED:
            self._await_checks()
        return run

    def provision(self, **changes):
        tenant = self.order(**changes)
        self.reaches(tenant, "completed")
        return self.tenant(tenant)

    def drift(self, tenant):
        """The differences that a check finds now. No check of the worker's is left to overwrite its result."""
        self._await_checks()
        return self.get(f"/api/tenants/{tenant['subdomain']}/drift").raise_for_status().json()["differences"]

    def start(self, tenant, what, expect=202, **body):
        """`what` is repair, suspend, resume, change, offboard or invite."""
        response = self.post(f"/api/tenants/{tenant['subdomain']}/{what}", json=body)
        assert response.status_code == expect, response.text
        return response.json()

    def sends(self, method, tenant, what, expect=202, **body):
        """Sends a request about a tenant, and waits until the run that it starts has completed."""
        response = self.request(method, f"/api/tenants/{tenant['subdomain']}/{what}", json=body)
        assert response.status_code == expect, response.text
        if expect == 202:
            self.reaches(response.json(), "completed")
        return response.json()

    def keep(self, tenant, *resources):
        return self.sends("POST", tenant, "keep", resources=resources, reason="The customer asked for it")

    def overrides(self, tenant):
        return self.get(f"/api/tenants/{tenant['subdomain']}/overrides").raise_for_status().json()

    def repair(self, tenant, **body):
        return self.reaches(self.start(tenant, "repair", **body), "completed")

    def preview(self):
        """The preview of a roll-out, once every check is in."""

        def complete():
            preview = self.get("/api/roll-outs/preview?wait=50").raise_for_status().json()
            return preview["checking"] == 0 and preview

        self._await_checks()
        return until(complete)

    def start_roll_out(self, expect=202):
        response = self.post("/api/roll-outs", json={"preview": self.preview()["preview"]})
        assert response.status_code == expect, response.text
        return response.json()

    def pipeline(self):
        """Does what the documented deploy script does. Returns the preview, and the status of any roll-out."""
        preview = self.preview()
        if not preview["tenants"]:
            return preview, None
        started = self.post("/api/roll-outs", json={"preview": preview["preview"]}).raise_for_status().json()
        status = self.get(f"/api/roll-outs/{started['id']}?wait=50").json()["status"]
        self._await_checks()
        return preview, status

    def does(self, what, tenant, **body):
        self.reaches(self.start(tenant, what, **body), "completed")
        return self.tenant(tenant)

    def connection(self, tenant):
        return self.get(f"/api/tenants/{tenant['subdomain']}/connection").raise_for_status().json()

    def delete(self, tenant):
        run = self.reaches(self.start(tenant, "offboard"), "waiting")
        return self.reaches(self.act(run, "signals/delete-now"), "completed")

    def ask_for(self, tenant, email, role="sales", guest=False):
        """Returns the request's id once it awaits approval."""
        wish = {"kind": "role-promotion", "subdomain": tenant["subdomain"], "user_email": email, "role": role}
        wish |= {"reason": "New duties", "requester_email": an_address()}
        wish |= {"kind": "b2b-access", "user_name": "Guest", "ends_on": "2999-01-01"} if guest else {}
        made = self.post("/api/access-requests", json=wish).raise_for_status().json()
        return self.request_becomes(made["id"], "APPROVAL_REQUESTED")

    def answer(self, request, action, expect=202):
        response = self.post(f"/api/access-requests/{request}/{action}")
        assert response.status_code == expect, response.text
        return request

    def request_becomes(self, request, status):
        until(lambda: self.get(f"/api/access-requests/{request}").json()["status"] == status)
        return request

    def act(self, of, action, expect=202, **body):
        response = self.post(f"/api/runs/{run_id(of)}/{action}", json=body)
        assert response.status_code == expect, response.text
        if action == "abandon":  # This action ends a run at once.
            self._await_checks()
        return response.json()


def run_id(of):
    return of.get("run_id") or of["id"] if isinstance(of, dict) else str(of)


def an_address():
    return f"{unique('someone')}@example.com"
