# The image of the controller.
# `make images` builds it, after the two images of deploy/Dockerfile that it names.
FROM hopweave/runtime
RUN python /opt/build/install_libraries.py controller
COPY --from=hopweave/compiled /opt/hopweave /opt/hopweave
USER 10001
CMD ["hopweave", "controller"]
