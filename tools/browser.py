"""A headless Chromium for the dashboard's tests and screenshot, and for watching films."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from urllib.parse import urljoin

from selenium.webdriver.chrome.options import Options
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.chrome.webdriver import WebDriver

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
WATCH = """
const [url, seeks, seconds, done] = arguments;
const video = Object.assign(document.createElement("video"), { muted: true, src: url });
const next = (event) => new Promise((then) => video.addEventListener(event, then, { once: true }));
video.onerror = () => done(video.error.message);
document.body.append(video);
(async () => {
  await video.play();
  for (const time of [0, ...seeks]) {
    if (time) {
      video.currentTime = time;
      await next("seeked");
    }
    while (video.currentTime < time + seconds) await next("timeupdate");
  }
  done(null);
})();
"""


@contextlib.contextmanager
def running_browser(chromium: str, chromedriver: str) -> Iterator[WebDriver]:
    options = Options()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.accept_insecure_certs = True
    for flag in FLAGS:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it
    browser = WebDriver(options=options, service=Service(chromedriver))
    try:
        yield browser
    finally:
        browser.quit()


def watch(browser: WebDriver, url: str, seeks: Sequence[float], seconds: float) -> None:
    """Play so many seconds from the start, and again after each seek."""
    browser.get(urljoin(url, "/no-such-page"))
    browser.set_script_timeout(120)
    if error := browser.execute_async_script(WATCH, url, list(seeks), seconds):
        raise RuntimeError(f"Chromium could not play the film: {error}")


def set_screen(browser: WebDriver, width: int, height: int, scheme: str, scale: float = 1) -> None:
    screen = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    preference = {"name": "prefers-color-scheme", "value": scheme}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [preference]})
