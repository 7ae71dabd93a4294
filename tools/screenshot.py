"""Photographs a running node's dashboard: python -m tools.screenshot URL docs/dashboard.png"""

import shutil
import time
from pathlib import Path

import click
from selenium.webdriver.support.wait import WebDriverWait

from tools.browser import running_browser, set_screen


@click.command(context_settings={"show_default": True})
@click.argument("url")
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--width", default=1200)
@click.option("--scheme", type=click.Choice(["light", "dark"]), default="light")
def main(url: str, output: Path, width: int, scheme: str) -> None:
    """Save the dashboard at URL as a PNG file."""
    chromium, chromedriver = shutil.which("chromium"), shutil.which("chromedriver")
    if not chromium or not chromedriver:
        raise click.ClickException("needs chromium and chromedriver on PATH")
    with running_browser(chromium, chromedriver) as browser:
        set_screen(browser, width, 600, scheme)
        browser.get(url)
        WebDriverWait(browser, 20).until(lambda _: browser.find_elements("tag name", "polygon"))
        height = browser.find_element("tag name", "body").size["height"]
        set_screen(browser, width, height, scheme, scale=1.5)
        time.sleep(0.5)  # the charts redraw after a resize
        output.write_bytes(browser.get_screenshot_as_png())


if __name__ == "__main__":
    main()
