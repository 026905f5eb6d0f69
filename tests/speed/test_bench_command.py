"""That the benchmark works. How fast anything is, only a full run says."""

import json

from tests.support.command import hopweave


def test_a_quick_run_checks_its_payloads_and_no_kernel_is_loaded_in_traffic():
    result = hopweave("bench", "--quick", "--only=sustained", "--only=gateway", "--json")
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)
    controller, gateway = figures["controller"], figures["gateway"]
    assert controller["payloads_checked"] > 0 and gateway["fragments_checked"] > 0
    assert min(controller["input"][f"{kind}_share"] for kind in ("duplicate", "undecodable")) > 0
    assert controller["kernels_loaded_in_traffic"] == gateway["kernels_loaded_in_traffic"] == 0
