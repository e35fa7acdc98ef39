# The runtime image's glibc must be no older than the build image's.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
# The benchmarks are not built, but Cargo fails if the files that Cargo.toml names are missing.
COPY benches benches
COPY src src
RUN cargo build --release --locked --bin tidegate && mkdir state

# Nothing is run in this stage, so its base needs no shell and no package manager.
FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /build/target/release/tidegate /usr/local/bin/tidegate
COPY --from=build --chown=10001:10001 /build/state /var/lib/tidegate
COPY docker/image.conf /etc/tidegate/tidegate.conf
USER 10001:10001
WORKDIR /var/lib/tidegate
EXPOSE 8080 8889
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s CMD ["tidegate", "health"]
ENTRYPOINT ["tidegate"]
CMD ["run", "--config", "/etc/tidegate/tidegate.conf"]
