"""Follows the link in Keycloak's password mail, in a browser."""

import re
import subprocess
import sys

from app.local import ports
from tests.support.background import do
from tests.support.sign_in import PASSWORD
from tests.support.stack import clean_env
from tests.support.waiting import until
from tests.support.world import text_of


def start_stand_in(request, lab, port):
    """Runs the stand-in for the web app until the test ends."""
    web_app = subprocess.Popen([sys.executable, "-m", "app.local.stand_in", str(port)], env=clean_env() | lab.env)
    request.addfinalizer(lambda: (web_app.kill(), web_app.wait()))
    until(lambda: do(ports.accepts(port)))


def links_to(world, email):
    return [link for mail in world.mail_to(email) for link in re.findall(r"http\S+action-token\S+", text_of(mail))]


def set_password_and_sign_in(page, world, email):
    """Goes from the newest link to the app, with no other address."""
    page.goto(links_to(world, email)[-1])
    page.get_by_role("link", name="Click here to proceed").click()
    page.locator("#password-new").fill(PASSWORD)
    page.locator("#password-confirm").fill(PASSWORD)
    page.get_by_role("button", name="Submit").click()
    page.get_by_role("link", name="Back to Application").click(timeout=30_000)
    sign_in_at_the_form(page, email)


def sign_in_at_the_form(page, email):
    page.locator("#username").fill(email)
    page.locator("#password").fill(PASSWORD)
    page.get_by_role("button", name="Sign In").click()
