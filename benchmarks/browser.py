"""Opens a report in a headless Chromium, for tests and pictures. As a program, it times that and takes a picture."""

import argparse
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_OFFLINE = (
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


def find_browser() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextmanager
def opened(report: Path, width: int) -> Iterator[tuple[Any, list[str]]]:
    """The page once it is drawn, and a list that gets its errors and whatever else it asks for."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser, complaints = playwright.chromium.launch(executable_path=find_browser(), args=_OFFLINE), list[str]()
        page, address = (
            browser.new_page(viewport={"width": width, "height": 900}, offline=True),
            report.absolute().as_uri(),
        )
        page.on("console", lambda message: complaints.extend([message.text] * (message.type == "error")))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on(
            "request", lambda own: complaints.extend([own.url] * (not own.url.startswith((address, "data:", "blob:"))))
        )
        page.goto(address)
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        yield page, complaints
        browser.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", type=Path)
    parser.add_argument("--width", type=int, default=1200, help="in pixels (default 1200)")
    parser.add_argument("--picture", type=Path, help="a .png of the whole page")
    args = parser.parse_args()
    with opened(args.report, args.width) as (page, complaints):
        seconds = page.evaluate("performance.now()") / 1000
        print(f"{args.report.stat().st_size / 1e6:.1f} MB, drawn in {seconds:.1f} s. Errors: {complaints or 'none'}")
        if args.picture:
            page.screenshot(path=args.picture, full_page=True)
