from prometheus_client import REGISTRY


def dropped(reason):
    return REGISTRY.get_sample_value("hopweave_dropped_total", {"reason": reason}) or 0
