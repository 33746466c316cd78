from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.blueprint.loading import load_blueprint
from app.saga.errors import Invalid
from app.tenants.order import LABELS, parse_order
from tests.support.client import an_order, unique
from tests.support.sign_in import owner_signs_in

BLUEPRINT = load_blueprint()


@pytest.mark.parametrize(
    ("field", "typed", "read"),
    [
        ("subdomain", "  Acme\u00a0", "acme"),
        ("subdomain", "\u200facme\u200e-٢٠٢٦", "acme-2026"),
        ("subdomain", "a" * 63, "a" * 63),
        ("subdomain", 2026, "2026"),
        ("owner_email", " Nora@Example.COM ", "nora@example.com"),
        ("owner_email", "Nora Haddad <nora@example.com>", "nora@example.com"),
        ("owner_email", '"Haddad, Nora" < nora@example.com >;', "nora@example.com"),
        ("owner_email", "نورة <\u202anora@example.com\u202c>", "nora@example.com"),
        ("owner_email", "mailto:O’Brien@example.com", "o'brien@example.com"),
        ("owner_email", "nora@bücher.de", "nora@xn--bcher-kva.de"),
        ("phone", "050 123 4567", "+966501234567"),
        ("phone", "00966 50 123 4567", "+966501234567"),
        ("phone", "\u202a+966 (50) 123-4567\u202c", "+966501234567"),
        ("phone", "٠٥٠١٢٣٤٥٦٧", "+966501234567"),
        ("phone", "0044 20 7946 0958", "+442079460958"),
        ("phone", " ", None),
        ("company_name_ar", "\u200f شركة أكمي ٢٤ ", "شركة أكمي ٢٤"),
        ("owner_name", "می\u200cخواهم  O’Brien", "می\u200cخواهم  O’Brien"),
        ("package", " BASIC", "basic"),
        ("payment", "Online", "online"),
        ("payment", None, "offline"),
    ],
)
def test_what_people_type_is_understood(field, typed, read):
    assert getattr(parse_order(an_order() | {field: typed}, BLUEPRINT), field) == read


@pytest.mark.parametrize(
    ("field", "typed", "because"),
    [
        *(("subdomain", name, "letters a–z") for name in ("-acme", "acme-", "ac me", "a.b", "a_b", "a#b", "أكمي")),
        *(
            ("subdomain", name, "reserved")
            for name in ("Master", "www", "business-owners", "tenantry-operators", "api")
        ),
        ("subdomain", "a" * 64, "at most 63"),
        ("subdomain", "acme\n", "one line"),
        ("company_name_en", "Ac\0me", "NUL"),
        ("company_name_en", "Acme\r\nBcc: x@example.com", "one line"),
        ("company_name_en", "Acme\u2028Ltd", "one line"),
        ("company_name_en", "\ud800", "control"),
        ("company_name_en", "x" * 201, "at most 200"),
        ("company_name_en", " \u200f ", "required"),
        ("company_name_en", ["Acme"], "text"),
        ("owner_name", None, "required"),
        ("owner_email", "nora", "@"),
        ("owner_email", "نورة@example.com", "before the @"),
        ("owner_email", "a" * 65 + "@example.com", "too long"),
        ("phone", "12", "not a phone number"),
        ("phone", "010 1234 5678", "another country"),
        ("package", "gold", "basic, standard, enterprise"),
        ("payment", "cash", "offline, online"),
        ("company", "Acme", "not a field"),
    ],
)
def test_what_cannot_work_is_refused_by_field(field, typed, because):
    with pytest.raises(Invalid) as refusal:
        parse_order(an_order() | {field: typed}, BLUEPRINT)

    assert list(refusal.value.errors) == [field]
    assert because in refusal.value.errors[field]


@given(st.sampled_from(list(LABELS)), st.text())
def test_any_text_is_refused_or_read_the_same_a_second_time(field, text):
    try:
        order = parse_order(an_order() | {field: text}, BLUEPRINT)
    except Invalid as refusal:
        assert list(refusal.errors) == [field]
    else:
        assert parse_order(vars(order), BLUEPRINT) == order


def test_a_refused_order_creates_nothing(lab):
    reply = lab.api.post("/api/tenants", json=an_order(subdomain="www", owner_email="nobody"))

    assert (reply.status_code, set(reply.json()["errors"])) == (422, {"subdomain", "owner_email"})
    assert lab.api.post("/api/tenants", content="{").status_code == 422
    assert lab.api.post("/api/tenants", json=an_order(owner_name="x" * 2_000_000)).status_code == 413
    assert lab.sql("SELECT FROM tenants UNION ALL SELECT FROM runs") == []


def test_awkward_orders_end_in_working_tenants_with_names_as_typed(lab, world):
    long = unique().ljust(62, "x")
    orders = [
        {
            "subdomain": long + "a",
            "company_name_en": "Acme A/S",
            "branch_name_en": "Branch #2",
            "owner_name": "Bob & Sally",
            "owner_email": f"Bob <O'Brien&{unique()}@Example.com>",
        },
        {
            "subdomain": long + "b",
            "company_name_en": "admin",
            "company_name_ar": "شركة النور ٢",
            "branch_name_ar": "فرع الرياض",
            "owner_name": "نورة",
            "phone": "٠٥٠ ١٢٣ ٤٥٦٧",
        },
        {
            "company_name_en": '<b>"100%"</b> {year} ${x} \\ =?utf-8?q?a=0Ab?= \'; --'.ljust(200, "é"),
            "branch_name_en": "*_%/..",
            "owner_name": "O'Brien (Jr.) 😀",
            "owner_email": f"a+{unique()}@example.com",
        },
    ]

    with ThreadPoolExecutor(3) as pool:
        tenants = list(pool.map(lambda order: lab.api.provision(**order), orders))

    for order, tenant in zip(orders, tenants, strict=True):
        claims = owner_signs_in(world, tenant)
        [erp] = world.sql(
            "SELECT c.name_en AS company_name_en, c.name_ar AS company_name_ar, b.name_en AS branch_name_en, "
            "b.name_ar AS branch_name_ar, u.name AS owner_name FROM companies c, branches b, users u",
            database=tenant["database"],
        )
        names = {field: typed for field, typed in order.items() if "name" in field}
        assert names.items() <= erp.items()
        assert names.items() <= tenant.items()
        assert (claims["tenant_id"], claims["name"]) == (tenant["tenant_id"], order["owner_name"])
        assert sorted(path.count("/") for path in claims["groups"]) == [1, 1, 2]
        assert len(world.mail_to(tenant["owner_email"])) == 2
