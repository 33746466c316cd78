"""Buttons that act in place, and dialogs. Without JavaScript they are forms and pages."""

from playwright.sync_api import expect

from tests.support.faults import Fails, toy_saga, toy_step
from tests.web.test_live import waiting_run


def test_pause_resume_and_retry(lab, either):
    fault = Fails()
    run = waiting_run(lab, toy_step("B", fault))
    either.goto(f"{lab.url}/runs/{run}")
    loads = []
    either.on("load", loads.append)
    status = either.locator("#heading .badge")

    either.get_by_role("button", name="Pause").click()
    expect(status).to_have_text("Paused")
    either.get_by_role("button", name="Resume").click()
    expect(status).not_to_have_text("Paused")
    lab.api.reaches(lab.api.act(run, "signals/go"), "failed")
    fault.mend()
    either.catch_up()
    either.get_by_role("button", name="Retry").click()
    expect(either.locator("#history")).to_contain_text("Retry")

    lab.api.reaches(run, "completed")
    done = lab.sql("SELECT action FROM audit WHERE actor = 'nora' AND run_id IS NOT NULL ORDER BY id")
    assert [row["action"] for row in done] == ["pause", "resume", "retry"]
    assert bool(loads) is not either.has_scripts


def test_a_button_is_busy_until_it_is_answered_and_a_refusal_shows_beside_it(lab, either):
    fault, held = Fails(), []
    run = lab.api.reaches(lab.start(toy_saga(toy_step("A", fault))), "failed")
    either.goto(f"{lab.url}/runs/{run['id']}")
    button = either.get_by_role("button", name="Retry")

    if either.has_scripts:
        either.route("**/actions/retry*", lambda route: held.append(route))
        button.click()
        expect(button).to_have_attribute("aria-busy", "true")
    lab.api.reaches(lab.api.act(run, "retry"), "failed")  # somebody else is quicker
    if either.has_scripts:
        expect(either.locator("#history")).to_contain_text("Retry")
        held[0].continue_()
    else:
        button.click()

    where = either.locator("#situation" if either.has_scripts else "main")
    expect(where.get_by_role("alert")).to_contain_text("“Retry”, by admin (token)")
    expect(button).not_to_have_attribute("aria-busy", "true")
    assert fault.done == 2


def test_a_button_whose_request_gets_no_answer_says_so_and_can_be_pressed_again(lab, console):
    run = waiting_run(lab)
    console.goto(f"{lab.url}/runs/{run}")
    console.route("**/actions/pause*", lambda route: route.abort(), times=1)

    console.get_by_role("button", name="Pause").click()

    expect(console.locator("#answer")).to_contain_text("did not answer")
    expect(console.locator("#connection")).to_be_hidden()
    console.get_by_role("button", name="Pause").click()
    expect(console.locator("#heading .badge")).to_have_text("Paused")


def test_a_dialog_takes_the_focus_keeps_what_is_typed_through_updates_and_gives_the_focus_back(lab, console):
    run = waiting_run(lab)
    console.goto(f"{lab.url}/runs/{run}")
    opener, dialog = console.get_by_role("link", name="Compensate"), console.get_by_role("dialog", name="Compensate")

    opener.click()
    expect(dialog.locator(":focus")).to_have_count(1)
    dialog.get_by_label("to confirm").fill("half")
    lab.api.act(run, "pause")
    expect(console.locator("#live #heading .badge")).to_have_text("Paused")
    expect(dialog.get_by_label("to confirm")).to_have_value("half")
    console.keyboard.press("Escape")

    expect(dialog).to_be_hidden()
    expect(opener).to_be_focused()
    assert lab.api.run(run)["status"] == "paused"


def test_a_confirmation_shows_its_error_where_it_was_asked_and_then_acts(lab, either):
    run = lab.api.run(waiting_run(lab))
    either.goto(f"{lab.url}/runs/{run['id']}")
    where = either.get_by_role("dialog" if either.has_scripts else "main")

    either.get_by_role("link", name="Compensate").click()
    where.get_by_label("to confirm").fill("something else")
    where.get_by_role("button", name="Compensate").click()
    expect(where.locator("#confirm-note")).to_contain_text(run["subject"])
    expect(where.get_by_label("to confirm")).to_be_focused()
    either.keyboard.press("ControlOrMeta+a")
    either.keyboard.type(f"{run['subject']}\n")

    expect(either.locator("#last-action")).to_contain_text("Compensate, by nora")
    expect(either.get_by_role("dialog")).to_be_hidden()
    lab.api.reaches(run, "compensated")
