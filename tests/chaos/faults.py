"""What can go wrong. Each fault is a generator that does its harm, yields a wait, and undoes it."""

# How long each side takes to notice that a link has gone silent, at the most.
_CLIENT_NOTICES_S, _BROKER_NOTICES_S = 55, 73


def kill_controller(network, for_s, which=None):
    nodes = network.controllers if which is None else [network.controllers[which]]
    for node in nodes:
        node.dead += 1
        node.link.drop()
        node.link.expire()
    yield for_s
    for node in nodes:
        node.dead -= 1
        node.start()


def stall_controller(network, for_s, which):
    """Its inbox fills, and its lease may run out."""
    network.controllers[which].stalled += 1
    yield for_s
    network.controllers[which].stalled -= 1


def kill_broker(network, for_s):
    network.broker.kill()
    yield for_s
    network.broker.alive = True


def stop_redis(network, for_s):
    network.redis.down += 1
    yield for_s
    network.redis.down -= 1


def cut_gateway(network, for_s, which=None):
    """Neither side is told."""
    links = [g.link for g in (network.gateways if which is None else [network.gateways[which]])]
    for link in links:
        link.silent = True
    yield min(for_s, _CLIENT_NOTICES_S)
    for link in links:
        link.drop()
    if for_s > _BROKER_NOTICES_S:
        yield _BROKER_NOTICES_S - _CLIENT_NOTICES_S
        for link in links:
            link.expire()
        yield for_s - _BROKER_NOTICES_S
    for link in links:
        link.silent = False


def delay_gateway(network, for_s, which):
    link = network.gateways[which].link
    link.delay_us = network.rng.randrange(1_500_000)
    yield for_s
    link.delay_us = 0


def shed_reports(network, for_s, which):
    """The broker drops some, as it does when a controller's queue is full."""
    link = network.gateways[which].link
    link.loss = 0.3
    yield for_s
    link.loss = 0
