"""A gateway, broken in one way for each rule. Run it with the rule's number.

It is the example gateway, or Hopweave's own where the rule needs a feature that the example lacks.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))

import minimal_gateway as example
from hopweave.v1.feed_pb2 import Bursts
from hopweave.v1.forwarding_pb2 import Command
from minimal_gateway import Gateway, read_table


class G1(Gateway):
    def listen(self, host, port):
        self.eui = 1
        super().listen(host, port)


class G2(Gateway):
    def connected(self):
        publish = self.mqtt.publish
        self.mqtt.publish = lambda *message, retain=False: publish(*message)
        super().connected()


class G3(Gateway):
    def heard_header(self, start_us, *rest):
        super().heard_header(start_us - example.HEADER_US, *rest)


class G4(Gateway):
    def on_hop(self, hop):
        return [(*row[:-1], row[-1][::-1]) for row in super().on_hop(hop)]


class G5(Gateway):
    def forget(self, before_us):
        super().forget(before_us + 10_000_000)


class G6(Gateway):
    def on_hop(self, hop):
        start_us = hop.start_us - hop.fragment * example.FRAGMENT_US
        return super().on_hop(hop) if any(h[3] == start_us for h in self.headers) else []


class G7(Gateway):
    def connected(self):
        self.filters = self.filters[:1]
        super().connected()


class G8(Gateway):
    def on_hop(self, hop):
        return [row for row in super().on_hop(hop) if row[2] == 0]


class G9(Gateway):
    def connected(self):
        example.TOLERANCE_HZ = 300
        super().connected()


class G10(Gateway):
    def on_hop(self, hop):
        return list(super().on_hop(hop))[:1]


class G11(Gateway):
    def follow(self, packet, *rest):
        self.known.pop(packet, None)
        super().follow(packet, *rest)


class G12(Gateway):
    def release(self, packets):
        self.known |= dict.fromkeys(packets)


class G13(Gateway):
    def release(self, packets):
        super().release(packets & self.known.keys())


class G14(Gateway):
    def forget(self, before_us):
        pass


class G15(Gateway):
    def resync(self):
        self.headers = []
        super().resync()


class G16(Gateway):
    def connected(self):
        self.resync = lambda: None
        super().connected()
        del self.resync


class G17(Gateway):
    def run(self, *addresses):
        self.mqtt.will_clear()
        super().run(*addresses)


class G18(Gateway):
    attached = False

    def listen(self, host, port):
        if not self.attached:
            self.attached = True
            super().listen(host, port)


class G19(Gateway):
    def heard(self, data):
        self.clock_us = min(self.clock_us, Bursts.FromString(data).clock_us)
        super().heard(data)


class G20(Gateway):
    def announce(self, header):
        example.MOST_RESIDUAL_HZ = 100_000
        super().announce((*header[:4], min(header[4], 32_767), *header[5:]))


class G21(Gateway):
    def commanded(self, data):
        command = Command.FromString(data)
        command.DiscardUnknownFields()
        if command.ByteSize() == len(data):
            super().commanded(data)


class G22(Gateway):
    def commanded(self, data):
        if not len(Command.FromString(data).releases) % 4:
            super().commanded(data)


class G23(Gateway):
    def commanded(self, data):
        if (0,) not in read_table(Command.FromString(data).orders, {"channel_hz": "I"}):
            super().commanded(data)


class G24(Gateway):
    def heard(self, data):
        message = Bursts.FromString(data)
        message.snr_db = message.snr_db.ljust(len(message.bit_count), b"\0")
        super().heard(message.SerializeToString())


class G25(Gateway):
    def is_same_packet(self, one, other):
        return False


class G26(Gateway):
    """It batches, as the example does, when the policy is literal."""


class G27(Gateway):
    """It decodes nothing, as the example does, when the policy is lean."""


class G28(Gateway):
    def report(self, table, rows):
        example.MAX_ROWS = 1_000_000
        super().report(table, rows)


class G29(Gateway):
    def follow(self, packet, order, drifts):
        super().follow(packet, order, False)


class G30(Gateway):
    def radio_us(self, network_us):
        return network_us + self.correction.clock_offset_us


class G31(Gateway):
    def follow(self, packet, *rest):
        if packet not in self.known:
            super().follow(packet, *rest)


def break_hopweave(rule):
    from hopweave.wire.table import parse
    from hopweave_gateway import agent, soft
    from hopweave_gateway.journal import Journal
    from hopweave_gateway.session import Session

    match rule:
        case "G32":
            take_hello = Session.take_hello

            def only_once(self, now_us):
                if hello := take_hello(self, now_us):
                    self.hello_due_us = None
                return hello

            Session.take_hello = only_once
        case "G33":
            again = Journal.again
            Journal.again = lambda self, runs: again(self, [runs[0], runs[-1]] if runs else [])
        case "G34":
            agent.parse_command = lambda data: parse(Command, data)
        case "G35":
            answer = soft.SoftDesk.answer
            soft.SoftDesk.answer = lambda self, values, done: answer(self, values, done[:0])
        case "G36":
            soft.SoftDesk.note_packets = lambda *_: None


if __name__ == "__main__":
    if (rule := sys.argv.pop(1)) in globals():
        example.main(globals()[rule])
    else:
        from hopweave_lab.cli import main

        break_hopweave(rule)
        sys.argv.append("gateway")
        main()
