"""The dashboard in a real browser, whose blocking calls run in a thread."""

import asyncio

import aiohttp
import pytest
import yaml

from opencache.admin.status import OriginHealth, ReloadStatus, SealedStatus
from opencache.lab.stage.processes import running_node, running_origin
from tests.admin.served import provider
from tests.support.programs import require
from tools.browser import running_browser, set_screen

MARKUP = "<img src=x onerror=alert(1)>" + "w" * 70
BANDS = "document.querySelectorAll('#allocation polygon').length"
ROWS = "document.querySelectorAll('#providers tr').length"


def text_of(selector):
    return f"document.querySelector('{selector}')?.textContent"


class Page:
    def __init__(self, browser):
        self.browser = browser

    async def open(self, url):
        await asyncio.to_thread(self.browser.get, url)

    async def read(self, expression):
        return await asyncio.to_thread(self.browser.execute_script, f"return {expression}")

    async def until(self, expression):
        async with asyncio.timeout(30):
            while not await self.read(expression):
                await asyncio.sleep(0.05)

    def console(self):
        return [entry["message"] for entry in self.browser.get_log("browser")]


@pytest.fixture(scope="module")
def browser():
    with running_browser(require("chromium"), require("chromedriver")) as browser:
        yield browser


@pytest.fixture
def page(browser):
    browser.get("about:blank")
    browser.get_log("browser")
    set_screen(browser, 1200, 900, "light")
    return Page(browser)


async def test_it_follows_a_real_node_and_says_when_it_is_gone(page, tmp_path):
    async with running_origin() as origin, aiohttp.ClientSession() as client:
        settings = {
            "listen": {"http": "127.0.0.1:0", "admin": "127.0.0.1:0"},
            "storage": {"slots": 100, "slot_size": "64KiB"},
            "allocator": {"period": "0.1s"},
            "providers": [
                {"name": name, "hosts": f"{name}.example", "origin": origin.url("http")}
                for name in ("films", "news")
            ],
        }
        (tmp_path / "node.yaml").write_text(yaml.safe_dump(settings))
        async with running_node(tmp_path / "node.yaml") as node:
            await page.open(node.url("admin"))
            await page.until(f"{BANDS} == 2")
            assert await page.read(text_of("#allocation figcaption")) == "films50news50"
            assert await page.read(text_of("#ratio-note")) == "no recent traffic"

            for number in [*range(10)] * 4:
                url = f"{node.url('http')}/{number}?size=32KiB"
                await (await client.get(url, headers={"Host": "news.example"})).read()

            await page.until(f"{text_of('#ratio')} == '75.0%'")
            await page.until(f"{text_of('#allocation figcaption span:last-child b')} > 50")
            await page.until(f"{text_of('#providers th')} == 'news'")
            assert await page.read(text_of("#saved-note")) == "960 KiB since start"
            assert page.console() == []
            loaded = await page.read("performance.getEntriesByType('resource').map(e => e.name)")
            assert all(url.startswith(node.url("admin")) for url in loaded)

    await page.until(f"{text_of('#unreachable:not([hidden])')}?.includes('unreachable')")


async def test_names_stay_text_and_fit_a_phone(page, served):
    served.change(providers=[provider(MARKUP)], reload=ReloadStatus(error=MARKUP))
    await served.clock.step(1)
    set_screen(page.browser, 360, 700, "dark")
    await page.open(served.url)
    await page.until(BANDS)
    for selector in ("#providers th", "#allocation bdi", "#notices"):
        assert MARKUP in await page.read(text_of(selector))
    assert await page.read("document.querySelectorAll('main img').length") == 0
    assert await page.read("document.documentElement.scrollWidth") == 360
    assert page.console() == []


async def test_it_takes_the_colour_scheme_of_the_browser(page, served):
    await page.open(served.url)
    red = "parseInt(getComputedStyle(document.body).backgroundColor.slice(4))"
    assert await page.read(red) > 200
    set_screen(page.browser, 1200, 900, "dark")
    assert await page.read(red) < 50


async def test_a_browser_logs_in_and_finds_one_provider_of_a_thousand(page, served):
    served.admin.token = "sesame"
    served.change(providers=[provider(f"p{number}", slots=number) for number in range(1000)])
    await served.clock.step(1)
    await page.open(served.url.replace("//", "//anyone:sesame@"))
    await page.until(f"{ROWS} == 50 && {BANDS} == 9")
    page.browser.find_element("id", "filter").send_keys("P123")
    await page.until(f"{ROWS} == 1")
    assert await page.read(text_of("#providers th")) == "p123"
    assert page.console() == []


async def test_it_shows_which_origin_is_down_and_who_is_sealed(page, served):
    origins = [OriginHealth(True, 0), OriginHealth(False, 3)]
    served.change(
        providers=[
            provider("films", origins=origins),
            provider("news", sealed=SealedStatus(41, True, 0)),
        ]
    )
    await page.open(served.url)
    await page.until(f"{ROWS} == 2")
    assert "newssealed · reported 41 s ago" in await page.read(text_of("#providers"))
    assert "Lapsed leases: news" in await page.read(text_of("#notices"))
    assert "origin 2 of 2 down" in await page.read(text_of("#providers"))
