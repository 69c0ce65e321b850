# The runtime image needs CA certificates and a glibc no older than the builder's.
ARG BUILDER_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILDER_IMAGE} AS build
# "release" is guided by a profile. "dev" leaves out optimisation, for a quick build of a slow binary.
ARG PROFILE=release
WORKDIR /src
COPY . .
# A builder that lacks the profiling tools (status 127) makes cargo's plain build, and says so.
RUN set -e; \
    if [ "${PROFILE}" = release ]; then \
      rustup component add llvm-tools || true; \
      benches/profiled/build /out/bin/ringbolt || { [ $? = 127 ]; echo "building without a profile"; }; \
    fi; \
    [ -x /out/bin/ringbolt ] || cargo install --locked --path . --profile "${PROFILE}" --root /out; \
    rm -rf target

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Ringbolt" \
      org.opencontainers.image.description="An HTTP load balancer for stateful services" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/bin/ringbolt /usr/local/bin/ringbolt
COPY LICENSE /usr/share/doc/ringbolt/LICENSE
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 8080 9180
ENTRYPOINT ["/usr/local/bin/ringbolt"]
CMD ["run", "-c", "/etc/ringbolt/config/ringbolt.yaml"]
