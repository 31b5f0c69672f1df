"""Opening a report in headless Chromium."""

import base64
import shutil
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

_FIGURES = """() => [...document.images].map(image => {
    const canvas = Object.assign(document.createElement("canvas"), {width: 200, height: 140});
    const context = canvas.getContext("2d");
    context.drawImage(image, 0, 0, 200, 140);
    const pixels = context.getImageData(0, 0, 200, 140).data;
    let coloured = 0;
    for (let i = 0; i < pixels.length; i += 4) coloured += Math.abs(pixels[i] - pixels[i + 2]) > 15;
    return [image.src, coloured];
})"""


class Seen(NamedTuple):
    text: str
    labels: list[list[str]]  # the texts in each figure


def open_report(path):
    """Return what a reader sees, once it is sure that the page is whole, silent and fits a phone."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(viewport={"width": 360, "height": 740})
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto(path.as_uri())
        figures, text = page.evaluate(_FIGURES), page.inner_text("body")
        assert page.evaluate("document.scripts.length") == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []
    assert figures
    assert all(coloured > 5 for _, coloured in figures)  # axes alone are black and white
    assert "Not drawn" not in text
    pictures = (ElementTree.fromstring(base64.b64decode(source.partition(",")[2])) for source, _ in figures)
    return Seen(text, [["".join(node.itertext()) for node in svg.findall(".//{*}text")] for svg in pictures])
