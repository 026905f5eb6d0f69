# The image of the gateway agent. It has none of the other roles' libraries.
# `make images` builds it, after the two images of deploy/Dockerfile that it names.
FROM hopweave/runtime
COPY --from=hopweave/compiled /opt/hopweave /opt/hopweave
USER 10001
CMD ["hopweave", "gateway"]
