"""The system's Chromium, and what a test needs to read the live page."""

import base64
import http.client
import re
import subprocess
from contextlib import closing, contextmanager
from functools import partial
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from .processes import system_tool

MARKUP = '<img src=x onerror="document.title=1"></td><b>bold'
PHONE = {"width": 360, "height": 740}


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api", reason="`make tools` installs it")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=system_tool("chromium"), args=quiet)
        with closing(browser):
            yield browser


@contextmanager
def opened(browser, url, password=None, **options):
    """A page that must raise no error, break no policy, take no markup, and ask no other host."""
    login = password and {"username": "anyone", "password": password}
    with closing(browser.new_context(http_credentials=login, **options)) as context:
        context.set_default_timeout(60_000)
        page, trouble, hosts = context.new_page(), [], set()
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: trouble.append(message.text))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
        page.goto(url)
        yield page
        assert page.locator("img, b").count() == 0
        shown = "".join(page.locator("section").evaluate_all("all => all.map(s => s.innerHTML)"))
        assert not re.search(r"NaN|undefined|Infinity|\[object", shown)
    assert [line for line in trouble if "Failed to load resource" not in str(line)] == []
    assert hosts - {""} == {urlsplit(url).netloc}


def texts(page, selector):
    return page.locator(selector).all_inner_texts()


def get(url, path, tls=None, **headers):
    """The status and the body."""
    place = urlsplit(url)
    kind = partial(http.client.HTTPSConnection, context=tls) if tls else http.client.HTTPConnection
    with closing(kind(place.hostname, place.port, timeout=30)) as connection:
        connection.request("GET", place.path.rstrip("/") + path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode(errors="replace")


def basic(password):
    return f"Basic {base64.b64encode(f'anyone:{password}'.encode()).decode()}"


def metrics(url, **headers):
    families = text_string_to_metric_families(get(url, "/metrics", **headers)[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def assert_promtool_passes(url):
    check = [system_tool("promtool"), "check", "metrics"]
    done = subprocess.run(check, input=get(url, "/metrics")[1], text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
