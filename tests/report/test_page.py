"""The page, in Chromium."""

import csv
import re

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import Series, find_discords, find_motifs, find_occurrences, find_patterns, matrix_profile
from momenti_gpu.report.page import contents
from tests.conftest import need
from tests.making import SPANS, planted, walk, with_places_of_three_lengths

NAMES = ("=1+1", "</script><script>document.title='ran'</script>", '$$x$$, "y"', "<img src=x onerror=alert(1)>")
FRAME = pd.DataFrame(planted(), pd.date_range("2024-03-30 20:00", periods=900, freq="min", tz="Europe/Rome"), NAMES)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = need("chromium", "chromium-browser", "google-chrome")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def opening(browser, tmp_path):
    """Returns a function that saves a result and opens its page. Afterwards, nothing may have gone wrong on any."""
    faults, contexts = [], []

    def open_page(result, series, title=None, note=None, **device):
        result.save(path := tmp_path / f"{len(contexts)}.html", series=series, title=title, note=note)
        contexts.append(browser.new_context(**{"viewport": {"width": 1200, "height": 1000}} | device))
        page = contexts[-1].new_page()
        page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


def view(page):
    """The first row that is drawn, and the end."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return tuple(int(page.get_attribute("#signals", f"data-{end}")) for end in ("first", "end"))


def point_at(page, row):
    (first, end), box = view(page), page.locator("#signals").bounding_box()
    page.mouse.move(box["x"] + box["width"] * (row - first) / (end - 1 - first), box["y"] + 60)


def readouts(page):
    return page.locator("#signals .names span").all_inner_texts()


def test_click_step_zoom_and_pan(opening):
    page = opening(find_motifs(FRAME, 40, k=2), FRAME)
    assert view(page) == (0, 900)
    point_at(page, 720)
    page.mouse.down()
    page.mouse.up()
    first, end = view(page)
    assert first < 700 and 740 < end < first + 90
    assert "row 700 · 31 Mar 2024 08:40 CEST" in page.inner_text("#chosen")
    point_at(page, 710)
    assert page.inner_text("#pointer") == "row 710 · 31 Mar 2024 08:50"
    assert [*map(float, readouts(page)[:4])] == pytest.approx(FRAME.iloc[710].tolist(), rel=1e-5)
    page.keyboard.press("ArrowLeft")
    assert "row 100 ·" in page.inner_text("#chosen") and view(page)[0] < 100 < view(page)[1] < 200
    page.keyboard.press("Escape")
    point_at(page, 450)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -150)
    page.keyboard.up("Control")
    page.wait_for_selector("#signals:not([data-first='0'])")
    first, end = view(page)
    assert 0 < first < 450 < end < 900
    page.mouse.down()
    page.mouse.move(page.locator("#signals").bounding_box()["x"] + 300, 400, steps=5)
    page.mouse.up()
    assert view(page)[0] > first and view(page)[1] - view(page)[0] == pytest.approx(end - first, abs=2)
    page.locator(".finding").nth(1).click()
    assert view(page) == (0, 900) and page.locator(".finding[aria-pressed=true]").inner_text().startswith("Motif 2")


def test_each_place_is_shown_at_its_own_length(opening, monkeypatch):
    page = opening(with_places_of_three_lengths(monkeypatch, FRAME), FRAME)
    for start, end in SPANS:
        page.keyboard.press("ArrowRight")
        first, last = view(page)
        assert first < start and end < last < first + 2.5 * (end - start)


def test_the_overlay_in_the_users_units(opening):
    page = opening(find_motifs(FRAME, 40), FRAME)
    assert page.locator("#overlay .names span").all_inner_texts() == ["", ""]
    page.check("#units")
    both = pd.concat([FRAME.iloc[100:140, 1], FRAME.iloc[700:740, 1]])
    shown = page.locator("#overlay .names span").first.inner_text().split(" to ")
    assert [*map(float, shown)] == pytest.approx([both.min(), both.max()], rel=1e-3)


def test_a_page_for_a_colleague(opening):
    series = Series(planted(), tuple("abcd"), np.arange(900) / 4, units=("mV", "", "", "bar"))
    page = opening(find_motifs(series, 40, k=2), series, NAMES[1], NAMES[3], viewport={"width": 1200, "height": 700})
    assert page.title() == page.inner_text("h1") == NAMES[1] and page.inner_text(".note") == NAMES[3]
    assert "counts seconds" in page.inner_text("#legend")
    page.click("#picker summary")
    page.get_by_label("b", exact=True).uncheck()
    assert page.locator("#signals .names b").all_inner_texts()[:3] == ["a (mV)", "c", "d (bar)"]
    page.click("#next")
    page.click("#next")
    chosen, shown = page.inner_text("#chosen"), view(page)
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.url.endswith("#finding=1&occurrence=2") and (page.inner_text("#chosen"), view(page)) == (chosen, shown)
    point_at(page, 720)
    page.mouse.wheel(0, 200)
    page.wait_for_function("() => scrollY > 0")
    assert view(page) == shown


def test_names_stay_text_on_the_page_and_in_its_csv(opening, tmp_path):
    frame = FRAME.set_axis(NAMES[1:2] + NAMES[:1] + NAMES[2:], axis=1)
    page = opening(found := find_patterns(frame, 40, k=1), frame)
    assert page.title() == "Patterns" and page.locator("#signals .names b").all_inner_texts()[:4] == list(frame.columns)
    with page.expect_download() as download:
        page.click("#download")
    rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert [(row["start"], row["time"]) for row in rows] == [
        (str(row), frame.index[row].isoformat()) for row in (100, 700)
    ]
    found.save(tmp_path / "a.csv")
    assert rows[0]["dim_names"] == f"'{NAMES[0]} | {NAMES[2]}"
    assert download.value.path().read_bytes() == (tmp_path / "a.csv").read_bytes()


def test_its_policy_allows_no_network_and_no_other_script(opening, tmp_path):
    opening(find_motifs(FRAME, 40), FRAME)
    [policy] = re.findall(r'Content-Security-Policy" content="(.*?)"', (tmp_path / "0.html").read_text("utf-8"))
    assert policy.startswith("default-src 'none';") and not re.search(
        r"\*\s|http|unsafe-eval|script-src[^;]*unsafe", policy
    )


def test_every_kind_of_result_can_be_stepped_through(opening):
    parts = [Series(walk(300, 2, seed), times=np.arange(300) / 8, source=f"/home/me/{seed}.csv") for seed in range(3)]
    parts[2].values[50:80] = parts[0].values[200:230]
    parts[1].values[7, 0] = np.nan
    for result, said in (
        (find_discords(parts, 30), "The discord · #"),
        (matrix_profile(parts, 30), "The lowest window · #0 · row 200 · 25 s"),
        (find_occurrences(parts, parts[0].values[200:230], 0.1), "Occurrence 1 of 2 · #0 · row 200"),
    ):
        page = opening(result, parts)
        page.click("#next")
        assert page.inner_text("#chosen").startswith(said) and view(page)[1] - view(page)[0] < 70
        assert "/home/me" not in page.content() and "0.csv" in page.title()


def test_a_result_with_no_finding_still_shows_the_signals(opening):
    values = np.full((200, 2), np.nan)
    page = opening(find_motifs(values, 20), values)
    assert view(page) == (0, 200) and readouts(page) == ["no values"] * 2 and page.is_hidden("#download")


def test_a_long_series_keeps_every_spike_and_the_detail_of_its_findings(opening, tmp_path):
    values = np.random.default_rng(0).standard_normal((2_000_000, 3), np.float32)
    values[1_900_000:1_900_050], values[777_777, 1] = values[1000:1050], 1234.5
    page = opening(find_occurrences(values, values[1000:1050], 0.1), values)
    assert (tmp_path / "0.html").stat().st_size < 10**7 and readouts(page)[1].endswith("to 1235")
    assert "only around the findings" in page.inner_text("#detail")
    page.click("#next")
    page.click("#next")
    point_at(page, 1_900_020)
    assert [*map(float, readouts(page)[:3])] == pytest.approx(values[1_900_020].tolist(), rel=1e-5)
    assert page.inner_text("#detail") == "Every value in this view is on the page."
    for _ in range(5):
        page.click("#farther")
    view(page)
    assert "detail is reduced" in page.inner_text("#detail")


def test_detail_that_does_not_compress_is_cut_to_fit(tmp_path):
    values = np.random.default_rng(0).standard_normal((50_000, 64))
    find_occurrences(values, values[:100], np.inf).save(tmp_path / "a.html", series=values)
    assert contents.MOST_BYTES < (tmp_path / "a.html").stat().st_size < 10**7


def test_values_keep_their_digits_beside_a_large_offset(opening):
    values = planted() * [1, 1, 1e-40, 1e60] + [1e9, 0, 0, 0]
    page = opening(find_motifs(values, 40), values)
    page.click("#next")
    point_at(page, 110)
    shown = np.array([*map(float, readouts(page)[:4])]) - [1e9, 0, 0, 0]
    assert shown == pytest.approx(values[110] - [1e9, 0, 0, 0], rel=1e-3, abs=0)


def test_on_a_phone_in_the_dark_and_on_paper(opening):
    values = np.hstack([planted(), walk(900, 60, 5)])
    phone = {"viewport": {"width": 360, "height": 700}, "has_touch": True, "color_scheme": "dark"}
    page = opening(find_motifs(values, 40), values, **phone)
    brightness = "+getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360 and page.evaluate(brightness) < 50
    assert len(readouts(page)) == 11
    page.tap("#picker summary")
    page.tap("#all")
    page.tap("#next")
    assert len(readouts(page)) == 65 and view(page)[1] < 200
    page.emulate_media(media="print")
    assert page.evaluate(brightness) == 255 and page.is_hidden("#next") and page.is_visible("#signals")
