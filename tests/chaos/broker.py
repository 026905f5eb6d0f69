"""As much of MQTT as the protocol relies on, in virtual time: order, sharing, wills and loss."""

import asyncio
from collections import deque

from paho.mqtt.client import topic_matches_sub

from hopweave.wire.forwarding import MAX_MESSAGE_BYTES


class Client:
    """Each direction keeps its order. Whatever is on its way when the connection ends is lost."""

    backlog, max_payload_bytes = 0, MAX_MESSAGE_BYTES

    def __init__(self, broker, filters, receive, connected, *, shared=(), will=None):
        self.broker, self.filters, self.shared, self.will = broker, filters, shared, will
        self.receive, self.connected = receive, connected
        self.up, self.delay_us, self.loss = asyncio.Event(), 0, 0
        self.known = False
        """Whether the broker takes it to be connected."""
        self.silent = False
        """Nothing passes, and neither side has been told."""
        self.outgoing, self.incoming = deque(), deque()
        self.sent_bytes = self.received_bytes = self.messages = 0

    def publish(self, topic, payload, *, retain=False, qos=1, confirmed=None, refused=None):
        if not self.up.is_set():
            return False
        self.sent_bytes += len(payload)
        self.messages += 1
        if not self.silent and (qos or self.broker.rng.random() >= self.loss):
            self.outgoing.append(
                (self.broker.now_us + self.delay_us, topic, payload, retain, confirmed)
            )
        return True

    def connect(self):
        if not self.up.is_set() and not self.silent and self.broker.alive:
            self.expire()
            self.up.set()
            self.known = True
            for message in self.broker.retained.items():
                if any(topic_matches_sub(wanted, message[0]) for wanted in self.filters):
                    self.deliver(*message)
            self.connected()

    def drop(self):
        """The client's side of the connection ends."""
        self.up.clear()
        self.outgoing.clear()
        self.incoming.clear()

    def expire(self):
        """The broker's side ends."""
        if self.known:
            self.known = False
            if self.will:
                self.broker.route(*self.will)

    def deliver(self, topic, payload):
        if self.up.is_set() and not self.silent:
            self.received_bytes += len(payload)
            self.messages += 1
            self.incoming.append((self.broker.now_us + self.delay_us, topic, payload))


class Broker:
    def __init__(self, rng):
        self.rng, self.now_us, self.alive = rng, 0, True
        self.clients, self.retained, self._routes = [], {}, {}

    def attach(self, *arguments, **options):
        self.clients.append(client := Client(self, *arguments, **options))
        self._routes.clear()
        return client

    def kill(self):
        self.alive = False
        self.retained.clear()
        for client in self.clients:
            client.known = False
            client.drop()

    def route(self, topic, payload, retain=False):
        if retain:
            self.retained[topic] = payload
        if topic not in self._routes:
            self._routes[topic] = [
                [
                    c
                    for c in self.clients
                    if any(topic_matches_sub(f, topic) for f in getattr(c, kind))
                ]
                for kind in ("filters", "shared")
            ]
        plain, sharing = ([c for c in clients if c.known] for clients in self._routes[topic])
        for client in plain + self.rng.sample(sharing, bool(sharing)):
            client.deliver(topic, payload)

    def step(self, now_us):
        self.now_us = now_us
        for client in self.clients:
            while client.outgoing and client.outgoing[0][0] <= now_us:
                _, topic, payload, retain, confirmed = client.outgoing.popleft()
                self.route(topic, payload, retain)
                if confirmed:
                    confirmed()
        for client in self.clients:
            while client.incoming and client.incoming[0][0] <= now_us:
                client.receive(*client.incoming.popleft()[1:])
