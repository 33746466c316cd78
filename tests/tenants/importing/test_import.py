import csv
import html
import io
import zipfile
from datetime import date

import openpyxl
import pytest
import xlwt
from playwright.sync_api import expect

from app.blueprint.loading import load_blueprint
from app.saga.errors import Invalid, TooLarge
from app.tenants.importing import template
from app.tenants.importing.reading import read_file
from app.tenants.order import LABELS
from tests.support.client import unique
from tests.support.waiting import until

BLUEPRINT = load_blueprint()
HEADER = ["subdomain", "company_name_en", "owner_name", "owner_email", "phone"]
PLAIN = ["acme", 'Acme; "Best", Inc.', "Bob O’Brien", "bob@example.com", "+966501234567"]
WESTERN = ["muller", "Müller & Söhne – Café", "José Núñez", "jose@example.com", "+442079460958"]
ARABIC = ["nour", "Nour Café", "نورة عبد الله", "nora@example.com", "+966551234567"]


def as_csv(rows, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue().encode(encoding)


def as_xlsx(*sheets, edit=None):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Sheet {index + 1}")
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book["Sheet 1"])
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def values(data, **options):
    reading = read_file(data, BLUEPRINT, **options)
    assert [row.errors for row in reading.rows if row.errors] == []
    assert not any(choice.is_guess for choice in reading.choices)
    return [[row.values[name] for name in HEADER] for row in reading.rows]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("encoding", "rows"),
    [
        *((name, [PLAIN, WESTERN, ARABIC]) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("cp1252", [PLAIN, WESTERN]),
        ("cp1256", [PLAIN, ARABIC]),
    ],
)
def test_csv_is_read_however_it_was_saved(encoding, rows, delimiter):
    assert values(as_csv([HEADER, *rows], encoding, delimiter=delimiter)) == rows


@pytest.mark.parametrize(
    "save", [as_csv, as_xlsx, lambda rows: as_csv(rows, lineterminator="\r", quoting=csv.QUOTE_ALL)]
)
def test_titles_empty_rows_and_labels_in_any_order_are_understood(save):
    labels = [f" {LABELS[name].upper()} * " for name in reversed(HEADER)]
    rows = [
        ["New tenants, March; final"],
        [],
        ["", *labels, "Notes"],
        ["", *PLAIN[::-1], "call first"],
        [""] * 7,
        ["", *ARABIC[::-1]],
    ]

    assert values(save(rows)) == [PLAIN, ARABIC]
    assert [row.line for row in read_file(save(rows), BLUEPRINT).rows] == [4, 6]
    assert read_file(save(rows), BLUEPRINT).ignored_columns == ["Notes"]


def test_a_sep_line_and_blanks_around_quoted_cells_are_understood():
    data = b'sep=;\r\nSubdomain ; Company ; Owner ; E-mail\r\nacme ; "Acme ""A"" ; B" ; "Bob" ; b@example.com \r\n'

    assert values(data) == [["acme", 'Acme "A" ; B', "Bob", "b@example.com", None]]


@pytest.mark.parametrize(
    ("cell", "phone"),
    [
        *(
            (cell, "+966501234567")
            for cell in (501234567, 966501234567.0, "501234567.0", '="0501234567"', "'+966501234567")
        ),
        ("9.66501234567E+11", "+966501234567"),
        (442079460958, "+442079460958"),
    ],
)
def test_a_phone_that_became_a_number_is_restored(cell, phone):
    save = as_csv if isinstance(cell, str) else as_xlsx

    assert values(save([HEADER, [*PLAIN[:4], cell]]))[0][4] == phone


@pytest.mark.parametrize(
    ("data", "field", "says"),
    [
        (as_csv([HEADER, [*PLAIN[:4], "9.66501E+11"]]), "phone", "cut off"),
        (as_csv([HEADER, ["acme", "???? ?????", *PLAIN[2:]]]), "company_name_en", "letters were lost"),
        (as_csv([HEADER, ["acme", "#REF!", *PLAIN[2:]]]), "company_name_en", "error"),
        (as_csv([HEADER, [*PLAIN, "spilled"]]), "row", "more cells"),
        (as_csv([HEADER, PLAIN, ["ACME", *WESTERN[1:]]]), "subdomain", "Line 2"),
        (as_xlsx([HEADER, [date(2026, 5, 1), *PLAIN[1:]]]), "subdomain", "date"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_value_that_was_damaged_is_an_error_of_its_row(data, field, says):
    assert says in read_file(data, BLUEPRINT).rows[-1].errors[field]


def test_a_cell_merged_over_rows_holds_for_each():
    data = as_xlsx([HEADER, PLAIN, WESTERN[:4]], edit=lambda sheet: sheet.merge_cells("E2:E3"))

    assert [row[4] for row in values(data)] == [PLAIN[4]] * 2


@pytest.mark.parametrize(
    ("data", "option", "rows"),
    [
        (
            as_csv([HEADER, ["acme", "Zakład Łódź", *PLAIN[2:]]], "cp1250"),
            {"encoding": "cp1250"},
            [["acme", "Zakład Łódź", *PLAIN[2:]]],
        ),
        (
            as_csv([HEADER, ["acme", "Acme ب", *PLAIN[2:]]], "cp1256"),
            {"encoding": "windows-1256"},
            [["acme", "Acme ب", *PLAIN[2:]]],
        ),
        (as_xlsx([HEADER, PLAIN], [["Notes"]], [HEADER, ARABIC]), {"sheet": "Sheet 3"}, [ARABIC]),
    ],
    ids=["polish", "one letter", "two sheets"],
)
def test_an_unclear_reading_says_so_and_can_be_chosen(data, option, rows):
    [choice] = read_file(data, BLUEPRINT).choices

    assert (choice.parameter, choice.is_guess) == (*option, True)
    assert values(data, **option) == rows


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "mac_roman") for name in ("Café Müller", "Köln Bau", "García Hermanos", "Muñoz y Peña", "O’Brien")),
        ("Françoise Hélène", "mac_roman"),  # whose bytes Windows-1252 does not have
        ("Dvořák a synové", "cp1250"),
        ("Şişli Doğan Yıldız", "cp1254"),
        ("Сбербанк", "cp1251"),
        ("Bäckerei Müller", "cp850"),
        ("株式会社山田商事", "cp932"),
    ],
)
def test_another_code_page_is_called_a_guess_and_is_among_the_choices(name, encoding):
    data = as_csv([HEADER, ["acme", name, "Bob", *PLAIN[3:]]], encoding)

    [choice] = read_file(data, BLUEPRINT).choices

    assert choice.is_guess
    [right] = [option for option, sample in choice.options.items() if sample == name]
    assert values(data, encoding=right)[0][1] == name
    assert encoding != "mac_roman" or choice.chosen == right


@pytest.mark.parametrize("name", ["Café Müller", "Hélène Brontë", "São João", "Bob’s “Best” Foods®", "Hôtel d’Été"])
def test_a_plainly_western_file_needs_no_choice(name):
    assert values(as_csv([HEADER, ["acme", name, *PLAIN[2:]]], "cp1252"))[0][1] == name


def bomb():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (51 << 20))
    return packed.getvalue()


@pytest.mark.parametrize(
    ("make", "error", "says"),
    [
        (lambda: b"", Invalid, "empty"),
        (lambda: b"%PDF-1.7\n\xe2\xe3\x81\x00\x01", Invalid, "file:"),
        (lambda: b"\xd0\xcf\x11\xe0....", Invalid, "old xls"),
        (lambda: as_xlsx([HEADER, PLAIN])[:500], Invalid, "damaged"),
        (lambda: as_csv([HEADER[:3], PLAIN[:3]]), Invalid, "no column for: Owner’s e-mail"),
        (lambda: as_csv([[*HEADER, "Mobile"]]), Invalid, "both mean Phone"),
        (
            lambda: as_csv([HEADER]) + b'acme,"Acme,Bob,b@example.com\r\nnext,x,y,z',
            Invalid,
            "Line 2 has a quotation mark",
        ),
        (lambda: as_csv([HEADER, ARABIC]) + b"x,Caf\xe9,y,z", Invalid, "Line 3 is not UTF-8"),
        (lambda: as_csv([HEADER, *[PLAIN] * 10_001]), TooLarge, "10,000 rows"),
        (bomb, TooLarge, "Unpacked"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(make, error, says):
    with pytest.raises(error) as refusal:
        read_file(make(), BLUEPRINT)

    assert says in str(refusal.value)


def test_a_far_off_cell_and_the_empty_template_do_no_harm():
    assert values(as_xlsx([HEADER, PLAIN], edit=lambda sheet: sheet.cell(500_000, 16_000, ""))) == [PLAIN]
    assert values(template.as_xlsx()) == []


def test_the_api_has_a_dry_run_and_creates_nothing_twice(lab):
    rows = [[unique(), *PLAIN[1:], "online"] for _ in range(6)]
    data = as_csv([[*HEADER, "payment"], *rows, rows[0], ["www"]])

    dry = lab.api.post("/api/tenants/import?dry_run=true", content=data).json()
    assert [row["status"] for row in dry["rows"]] == ["new"] * 6 + ["repeated", "invalid"]
    assert lab.sql("SELECT FROM batches") == []
    assert [lab.api.post("/api/tenants/import", content=data).is_success for _ in range(2)] == [True, True]
    until(lambda: not lab.sql("SELECT FROM batches WHERE finished_at IS NULL"))

    again = lab.api.post("/api/tenants/import", content=data).json()
    assert (again["batch_id"], again["rows"][0]["status"]) == (None, "exists")
    assert len(lab.sql("SELECT FROM tenants")) == len(lab.sql("SELECT FROM invoices")) == 6
    assert lab.api.post("/api/tenants/import", content=b"x" * (11 << 20)).status_code == 413


def test_upload_choose_confirm_and_follow(lab, world, console):
    name = unique()
    data = as_csv([HEADER, [name, "Acme ب", *PLAIN[2:]], ["bad name", *PLAIN[1:]]], "cp1256", delimiter=";")
    console.goto(f"{lab.url}/tenants/import")
    console.get_by_label("file").set_input_files({"name": "مارس.csv", "mimeType": "text/csv", "buffer": data})
    console.get_by_role("button", name="Preview").click()
    expect(console.get_by_role("button", name="Import 1 tenant")).to_be_disabled()
    expect(console.get_by_role("row", name="bad name")).to_contain_text("Subdomain: Use only")

    console.get_by_role("link", name="Use this: windows-1256").click()
    console.get_by_role("button", name="Import 1 tenant").click()

    expect(console.locator("#results")).to_contain_text("Completed 1")
    assert world.get(name)["displayName"] == "Acme ب"


def test_a_formula_without_a_stored_result_is_an_error_on_its_row():
    data = as_xlsx([[*HEADER, "package", "payment"], [*PLAIN, "=LOWER(X1)", "=X2"], [*WESTERN, "basic", "online"]])

    first, second = read_file(data, BLUEPRINT).rows

    assert (set(first.errors), second.errors) == ({"package", "payment"}, {})
    assert "formula" in first.errors["package"]


def test_a_heading_that_is_merged_over_two_languages_is_refused_with_the_cause():
    rows = [
        ["subdomain", "Company", None, "owner", "e-mail"],
        [None, "Arabic", "English"],
        ["nour", "النور", "Nour", *PLAIN[2:4]],
    ]

    with pytest.raises(Invalid, match="“Company” is merged over several columns"):
        read_file(as_xlsx(rows, edit=lambda sheet: sheet.merge_cells("B1:C1")), BLUEPRINT)


def test_the_preview_marks_hidden_rows_and_an_address_that_is_spelled_anew(make_lab):
    rows = [HEADER, PLAIN, [*WESTERN[:3], "jose@müller.de"]]
    data = as_xlsx(rows, edit=lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    browser = make_lab().browser("admin")

    page = browser.post("/tenants/import", data={"csrf": browser.csrf}, files={"file": data}, follow_redirects=True)

    assert [row.hidden for row in read_file(data, BLUEPRINT).rows] == [False, True]
    assert [page.text.count(said) for said in ("Hidden in the sheet", "signs in with this spelling")] == [1, 1]


def as_xls(rows):
    book, saved = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Tenants")
    for number, row in enumerate(rows):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    book.save(saved)
    return saved.getvalue()


def as_ods(rows, repeated=1):
    cell = '<table:table-cell table:number-columns-repeated="{}" office:value-type="string">'
    cell += "<text:p>{}</text:p></table:table-cell>"
    body = "".join(
        f'<table:table-row table:number-rows-repeated="{repeated}">'
        f"{''.join(cell.format(repeated, html.escape(value)) for value in row)}</table:table-row>"
        for row in rows
    )
    names = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {names}><office:body><office:spreadsheet><table:table table:name="Tenants">'
            f"{body}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return saved.getvalue()


@pytest.mark.parametrize("save", [as_xls, as_ods])
def test_xls_and_ods_are_read(save):
    rows = [PLAIN, WESTERN, ARABIC, ["equal", "=A1 & Sons", *PLAIN[2:]]]

    assert values(save([HEADER, *rows])) == rows


def test_an_ods_that_unfolds_without_end_is_refused():
    with pytest.raises(Invalid, match="too large"):
        read_file(as_ods([["x"]], repeated=16_000), BLUEPRINT)
