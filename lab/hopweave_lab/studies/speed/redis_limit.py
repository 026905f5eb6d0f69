"""The most that Redis could do for a controller: append each fragment to its key, and no more."""

import time
from itertools import cycle

from redis import Redis

_FRAGMENTS_PER_CALL = 1000
_KEYS = 16_000
_FRAGMENT_BYTES = 21
_APPEND = f"""
local call, sub, data = redis.call, string.sub, ARGV[1]
for i = 1, #KEYS do
  call('APPEND', KEYS[i], sub(data, (i - 1) * {_FRAGMENT_BYTES} + 1, i * {_FRAGMENT_BYTES}))
end
"""


def appends_per_s(url: str, duration_s: float) -> float:
    keys = [b"bare:%08x" % number for number in range(_KEYS)]
    groups = [keys[at : at + _FRAGMENTS_PER_CALL] for at in range(0, _KEYS, _FRAGMENTS_PER_CALL)]
    data = bytes(_FRAGMENTS_PER_CALL * _FRAGMENT_BYTES)
    with Redis.from_url(url) as client:
        append = client.register_script(_APPEND)
        upcoming, calls, started_s = cycle(groups), 0, time.perf_counter()
        while (elapsed_s := time.perf_counter() - started_s) < duration_s:
            append(next(upcoming), [data])
            calls += 1
        client.delete(*keys)
    return calls * _FRAGMENTS_PER_CALL / elapsed_s
