# The image of the simulator. The Compose lab's dashboard and scorer run in it too.
# `make images` builds it, after the two images of deploy/Dockerfile that it names.
FROM hopweave/runtime
RUN python /opt/build/install_libraries.py controller
RUN python /opt/build/install_libraries.py sim
COPY --from=hopweave/compiled /opt/hopweave /opt/hopweave
USER 10001
CMD ["hopweave", "device-sim"]
