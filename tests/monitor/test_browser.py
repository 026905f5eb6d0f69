"""The dashboard and the report, as Chromium shows them."""

import re

from tests.support.network import Running
from tests.support.waiting import wait_until

SCENARIO = """
seed = 3
duration_s = 10
gateways = { file = "sites.csv" }
traffic = { data_rate = "US915/DR6", payload_bytes = 40, packets_per_s = 20 }
channel = { load_mbps = 4 }
"""
MARKUP = "<img src=x onerror=alert(1)>"
SITES = f"name,x_m,y_m\n{MARKUP},0,0\nmill,1800,100\ntower,900,1500\nbarn,-600,1400\nquay,900,600\n"


def text(browser, selector):
    """Read in one step, as the panels are redrawn every second."""
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent).join('|')"
    return browser.execute_script(script, selector)


def click(browser, selector):
    script = (
        "const b = document.querySelector(arguments[0]); b?.click(); return b && {...b.dataset}"
    )
    return wait_until(lambda: browser.execute_script(script, selector))


def draw_one(browser, fate):
    click(browser, f"button[data-fate={fate}]")
    number = click(browser, f"#recent button:has(.badge.{fate})")["packet"]
    wait_until(lambda: text(browser, "#packet h3") == f"Packet {number}")
    return int(number)


def assert_keeps_to_itself(browser, origin):
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert all(entry["name"].startswith(origin) for entry in loaded)
    assert MARKUP in text(browser, "svg title") and not browser.find_elements("tag name", "img")
    assert browser.get_log("browser") == []


def test_a_live_run_is_shown_and_its_report_has_the_same_pictures(browser, tmp_path):
    (tmp_path / "sites.csv").write_text(SITES)
    (tmp_path / "town.toml").write_text(SCENARIO)
    with Running(tmp_path / "town.toml", tmp_path / "out", "--dashboard", "--linger-s=600") as run:
        url = next(m[0] for line in run.process.stdout if (m := re.search(r"http://\S+", line)))
        assert url.startswith("http://127.0.0.1:")
        browser.get(url)
        wait_until(lambda: "5 of 5" in text(browser, "#tiles b"))
        assert text(browser, "#state") == "Live"

        pooled = draw_one(browser, "pooled")
        assert "no gateway had supplied a header and enough" in text(browser, "#packet")
        assert "decoded" in text(browser, "#packet svg text")

        assert any("The dashboard stays" in line for line in run.process.stdout)
        wait_until(lambda: text(browser, "#state") == "The run has ended")
        uplinks, losses = run.lines("uplinks.jsonl"), run.lines("losses.jsonl")
        delivered, estimate, lost, *_ = text(browser, "#tiles b").split("|")
        assert (int(delivered), int(lost)) == (len(uplinks), len(losses))
        truth = sum(p["decodable"] and not p["any_gateway"] for p in run.lines("sent.jsonl"))
        assert abs(int(estimate.split()[1]) - truth) < 0.15 * len(uplinks)
        assert pooled in [uplink["packet"] for uplink in uplinks]
        assert draw_one(browser, "lost") in [loss["packet"] for loss in losses]
        assert "decoding starts at" in text(browser, "#packet")
        assert "fragment" in text(browser, "#backhaul").lower()
        assert_keeps_to_itself(browser, url)

        browser.get((run.out / "report.html").as_uri())
        assert "First copy" in text(browser, ".packet")
        assert_keeps_to_itself(browser, "data:")

        browser.get(url)
    wait_until(browser.find_element("id", "unreachable").is_displayed)
