import pytest

from tests.support.network import Running


@pytest.mark.alone
def test_the_whole_network_runs_from_samples(tmp_path, request):
    scenario = request.config.rootpath / "scenarios/waveform.toml"
    with Running(scenario, tmp_path, duration_s=4, forwarding__policy="lean") as run:
        summary = run.finish()
    packets = summary["packets"]
    assert packets["delivered"] >= summary["baselines"]["any_gateway"] > 0
    assert packets["wrong"] == 0
