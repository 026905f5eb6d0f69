"""Keep each gateway's datagrams under the rate at which a server drops them."""

from collections import Counter, deque

# The Things Stack takes 10 of a gateway's datagrams in 10 ms. The rest of that allowance is for a
# second controller, and for a network that bunches datagrams up.
_DATAGRAMS, _WINDOW_S = 4, 0.010


class Pace:
    """It remembers only the last window, however many gateways there are."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, int]] = deque()
        self._counts: Counter[int] = Counter()

    def allows(self, gateway_eui: int, now_s: float) -> bool:
        while self._recent and self._recent[0][0] + _WINDOW_S <= now_s:
            _, eui = self._recent.popleft()
            self._counts[eui] -= 1
            if not self._counts[eui]:
                del self._counts[eui]
        return self._counts[gateway_eui] < _DATAGRAMS

    def note(self, gateway_eui: int, sent_s: float) -> None:
        self._recent.append((sent_s, gateway_eui))
        self._counts[gateway_eui] += 1
