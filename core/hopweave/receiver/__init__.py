"""From IQ samples to packets. In the signal's order:

    iq/              files and radios, as complex samples
    channeliser      the band, cut into overlapping channels
    lookback         the last seconds of every channel
    matched_filter   one burst's samples, as one symbol per bit
    activity         where there is more than noise
    detection        where the sync word is
    headers          a detection's header word, alone or with other replicas
    layout           what a header word says of the packet's bursts
    measurement      a burst's errors of time and frequency, when its bits are known
    synchronisation  a packet's time, frequency and drift, from its header's known bits
    tracking         each fragment's frequency
    demodulation     symbols to soft bits, with unknown phase and interference
    hops             a packet's fragments, through the last two
    trellis          soft bits through a convolutional code
    payloads         a payload, and whether to believe it
    cancellation     a decoded packet, taken out of the look-back
    stream           the receiver that runs them all
    diagnosis        why a recording gave nothing

Times are seconds from the first sample, and frequencies are hertz from the samples' centre. A
packet's *start* is the start of its first fragment. Its *origin* is any burst's frequency less that
burst's hop, at the start. A log-likelihood ratio (LLR) is natural, and positive for a one.
"""
