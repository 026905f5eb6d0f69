import pytest
from selenium import webdriver

from tests.support.requirements import require_program


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = require_program("chromium")
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1500,1100",
        f"--user-data-dir={tmp_path / 'chromium'}",
        # Chromium's own services would otherwise call home.
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    service = webdriver.ChromeService(require_program("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver
