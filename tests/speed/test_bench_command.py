"""That the benchmark works. How fast anything is, only a full run says."""

import json

import pytest

from tests.support.command import hopweave


def test_a_quick_run_checks_its_payloads_and_no_kernel_is_loaded_in_traffic():
    result = hopweave("bench", "--quick", "--only=sustained", "--only=gateway", "--json")
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)
    controller, gateway = figures["controller"], figures["gateway"]
    assert controller["payloads_checked"] > 0 and gateway["fragments_checked"] > 0
    assert min(controller["input"][f"{kind}_share"] for kind in ("duplicate", "undecodable")) > 0
    assert controller["kernels_loaded_in_traffic"] == gateway["kernels_loaded_in_traffic"] == 0
    assert controller["with_output"]["events_per_packet"] > 1


def test_a_lean_network_on_a_cluster_delivers_every_payload():
    result = hopweave("bench", "--quick", "--only=network", "--json")
    assert result.returncode == 0, result.stderr
    (size,) = json.loads(result.stdout)["network"]["sizes"]
    assert (size["gateways"], size["controllers"]) == (48, 2) and size["payloads_checked"] > 500


def test_another_release_is_measured_in_turn(tmp_path):
    other = tmp_path / "hopweave"
    other.write_text("""#!/bin/sh\necho '{"decoder": {"soft_us_per_packet": 0.5}}'\n""")
    other.chmod(0o755)
    result = hopweave("bench", "--quick", "--only=decoder", "--against", other, "--json")
    figures = json.loads(result.stdout)
    doubled = pytest.approx(2 * figures["decoder"]["soft_us_per_packet"], rel=1e-3)
    assert figures["ratios"] == {"decoder": {"soft_us_per_packet": doubled}}

    other.write_text("#!/bin/sh\necho 'No such command' >&2; exit 2\n")
    result = hopweave("bench", "--quick", "--only=decoder", "--against", other)
    assert result.returncode == 1 and result.stderr.endswith("bench failed: No such command\n")
