# The servers' images, and the two on which each service's own Dockerfile builds.
# `make images` builds them all.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS base
COPY deploy/install-packages deploy/healthcheck /usr/local/bin/
RUN useradd --uid 10001 --user-group --home-dir /var/lib/hopweave --create-home hopweave
WORKDIR /var/lib/hopweave

FROM base AS broker
# The plugin's folder is named after the processor.
RUN install-packages mosquitto && ln -s /usr/lib/*/mosquitto_dynamic_security.so /usr/local/lib/
COPY deploy/mosquitto.conf /etc/mosquitto/mosquitto.conf
USER 10001
# It looks for port 8883 among the listening sockets: connecting would fill the broker's log.
HEALTHCHECK --interval=5s CMD ["grep", "-q", ":22B3 00000000:0000 0A", "/proc/net/tcp"]
CMD ["mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]

FROM base AS redis
RUN install-packages redis-server
COPY deploy/redis.conf /etc/hopweave-redis.conf
USER 10001
HEALTHCHECK --interval=5s CMD redis-cli --tls --cacert /credentials/ca.crt ping | grep -q PONG
CMD ["redis-server", "/etc/hopweave-redis.conf"]

# Python, and the libraries that every service needs. It outlasts changes to the source.
FROM base AS runtime
RUN install-packages ca-certificates python3-venv && python3 -m venv /opt/venv
COPY constraints.txt pyproject.toml deploy/install_libraries.py /opt/build/
ENV PATH=/opt/venv/bin:/opt/hopweave/bin:$PATH \
    PYTHONPATH=/opt/hopweave \
    NUMBA_CACHE_DIR=/opt/hopweave/kernels \
    HOPWEAVE_MONITOR=0.0.0.0:9100
# A busy host, or a processor that needs its own kernels, can take minutes to start a whole lab.
HEALTHCHECK --interval=5s --start-period=180s CMD ["healthcheck"]
RUN python /opt/build/install_libraries.py

# Hopweave and its kernels. Their cache is writable, as a processor unlike the builder's needs its
# own machine code.
FROM runtime AS compiled
RUN python /opt/build/install_libraries.py controller
RUN python /opt/build/install_libraries.py sim
COPY . /opt/source
RUN pip install --quiet --no-cache-dir --no-deps --target /opt/hopweave /opt/source \
 && python /opt/source/deploy/compile_kernels.py \
 && chown -R 10001 "$NUMBA_CACHE_DIR"
