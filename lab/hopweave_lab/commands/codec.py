"""`hopweave encode` and `hopweave decode`."""


def encode() -> None:
    """Turn payloads into bursts and slots. JSON Lines in, and one line out for each.

    A line has payload (hex), coding_rate, grid_step, width_slots, header_count, hop_id and
    grid_offset. A data_rate such as "EU868/DR8" can stand for the middle four.

    Example: echo '{"payload":"c0ffee","data_rate":"DR8","hop_id":7}' | hopweave encode
    """
    from hopweave_lab.codec import encode_record, filter_lines

    filter_lines(encode_record, failed={"bursts": None, "slots": None})


def decode() -> None:
    """Turn fragments into payloads. JSON Lines in, and one line out for each.

    A line has coding_rate, payload_length and fragments: bit strings, with null for a lost one.
    The payload is null unless exactly one fits, with 16 checks to spare.

    Example: hopweave decode < fragments.jsonl
    """
    from hopweave_lab.codec import decode_record, filter_lines

    filter_lines(decode_record, failed={"payload": None})
