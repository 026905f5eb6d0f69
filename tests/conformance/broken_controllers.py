"""Hopweave's controller, broken in one way for each rule.

Each function is given a monkeypatch and the service, before that starts.
"""

from contextlib import suppress
from dataclasses import replace

from google.protobuf.message import DecodeError

from hopweave.policy import Policy
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import RESYNC, Fragments, Headers, is_possible
from hopweave.wire.table import MalformedError
from hopweave_controller import dispatch, index, pipeline, placement, receipts, uplinks
from hopweave_controller.coordinator import Coordinator

BREAKAGES = {}


def breaks(rule):
    return lambda function: BREAKAGES.setdefault(rule, function)


def alter_output(service, leaf, alter):
    """`alter` turns a payload on that topic into the payloads to publish."""
    publish = service._link.publish

    def altered(topic, payload, **options):
        payloads = alter(payload) if topic.endswith(leaf) else [payload]
        for each in payloads:
            publish(topic, each, **options)
        return True

    service._link.publish = altered


def ignore_reports(service, ignored):
    add = service.controller.inbox.add

    def filtered(gateway, data, now_us):
        with suppress(DecodeError, MalformedError, IndexError):
            if ignored(Report.FromString(data), data):
                return
        add(gateway, data, now_us)

    service.controller.inbox.add = filtered


def with_timing(service, **changes):
    settings = service.controller._settings
    service.controller._settings = replace(settings, timing=replace(settings.timing, **changes))


@breaks("C1")
def leaves_the_countdown_in_its_orders(patch, service):
    locate = placement._locate

    def with_countdowns(heard, *rest):
        of_each, of_new = locate(heard, *rest)
        of_each[:, 1] = heard[1]
        return of_each, of_new

    patch.setattr(placement, "_locate", with_countdowns)


@breaks("C2")
def garbles_payloads(patch, service):
    pooled = uplinks.pooled_uplinks

    def garbled(packets, payloads, *rest):
        return pooled(packets, {row: data[::-1] for row, data in payloads.items()}, *rest)

    patch.setattr(uplinks, "pooled_uplinks", garbled)


@breaks("C3")
def orders_for_every_report(patch, service):
    def all_new(*arguments):
        placed = placement.place_headers(*arguments)
        return placed._replace(opened=placed.opened + [packet for packet, _ in placed.joined])

    patch.setattr(pipeline, "place_headers", all_new)


@breaks("C4")
def rounds_times(patch, service):
    def in_own_cell(packets, *place):
        return packets.find_in(index.cell_of(*place), *place)

    patch.setattr(index.PacketIndex, "find", in_own_cell)


@breaks("C5")
def takes_near_times_for_one(patch, service):
    with_timing(service, tolerance_ms=10)


@breaks("C6")
def takes_the_id_from_the_payload(patch, service):
    uplink_id = uplinks.uplink_id
    patch.setattr(uplinks, "uplink_id", lambda *fields: uplink_id(0, 0, 0, 0, fields[-1]))


@breaks("C7")
def wants_fragments_in_order(patch, service):
    latest = {}

    def overtaken(message, _):
        rows = Fragments.read(message.fragments)
        number, fragment = int(rows.packet[0]), int(rows.fragment.max())
        latest[number] = max(fragment, latest.get(number, 0))
        return len(rows) == 1 and fragment < latest[number]

    ignore_reports(service, overtaken)


@breaks("C8")
def delivers_twice(patch, service):
    alter_output(service, "uplinks", lambda payload: [payload, payload])


@breaks("C9")
def does_not_mark_foreign_copies(patch, service):
    patch.setattr(uplinks, "_marked", lambda pool, _: pool.table)


@breaks("C10")
def drops_old_headers(patch, service):
    def old(message, _):
        return Headers.read(message.headers).payload_start_us[0] < now_us() - 5_000_000

    ignore_reports(service, old)


@breaks("C11")
def ignores_whole_packets(patch, service):
    ignore_reports(service, lambda message, _: message.HasField("packets"))


@breaks("C12")
def gives_up_early(patch, service):
    with_timing(service, hold_ms=400)


@breaks("C13")
def ignores_a_request_for_orders(patch, service):
    ignore_reports(service, lambda message, _: message.wants_orders)


@breaks("C14")
def replays_nothing(patch, service):
    service.controller.publisher.replay = lambda _: None


@breaks("C15")
def sends_no_resync(patch, service):
    alter_output(service, "orders", lambda payload: [payload] * (payload != RESYNC))


@breaks("C16")
def leaves_no_will(patch, service):
    service._link._will = None


@breaks("C17")
def refuses_unknown_fields(patch, service):
    def is_newer(message, data):
        message.DiscardUnknownFields()
        return message.ByteSize() < len(data)

    ignore_reports(service, is_newer)


@breaks("C18")
def drops_a_whole_report_for_one_bad_table(patch, service):
    def has_bad_fragments(message, _):
        try:
            return Fragments.count_rows(message.fragments) < 0
        except MalformedError:
            return True

    ignore_reports(service, has_bad_fragments)


@breaks("C19")
def drops_a_whole_table_for_one_bad_row(patch, service):
    ignore_reports(service, lambda message, _: not is_possible(Headers.read(message.headers)).all())


@breaks("C20")
def never_releases(patch, service):
    service.controller._dispatcher.release = lambda *_: None


@breaks("C21")
def batches_under_literal(patch, service):
    service.controller._dispatcher._policy = Policy.BROADCAST


@breaks("C22")
def orders_everyone_under_lean(patch, service):
    patch.setattr(dispatch, "NEAR", 1000)


@breaks("C23")
def sends_ragged_releases(patch, service):
    ragged = Command(releases=b"\0").SerializeToString()
    alter_output(service, "orders", lambda payload: [payload, ragged])


@breaks("C24")
def wants_equal_origins(patch, service):
    patch.setattr(index, "SAME_ORIGIN_HZ", 10)


@breaks("C25")
def never_compares_payloads(patch, service):
    patch.setattr(index.PacketIndex, "delivered_as", lambda *_: None)


@breaks("C26")
def keeps_its_corrections_to_itself(patch, service):
    patch.setattr(Coordinator, "_correct", lambda *_: None)


@breaks("C27")
def asks_for_reports_that_it_has(patch, service):
    patch.setattr(receipts, "_runs", lambda numbers: numbers[:1] + numbers[-1:])


@breaks("C28")
def ignores_packed_rows(patch, service):
    ignore_reports(service, lambda message, _: message.packed)


@breaks("C29")
def asks_gateways_without_the_feature(patch, service):
    patch.setattr(service.controller.roster, "gives_soft", lambda _: True)


@breaks("C30")
def ignores_undecoded_replicas(patch, service):
    ignore_reports(service, lambda message, _: message.HasField("replicas"))
