FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY crates crates
RUN CARGO_PROFILE_DIST_STRIP=true cargo build --profile dist --locked --package lowwater \
    && mkdir /data

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/dist/lowwater /usr/local/bin/lowwater
# A new volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
# A published port needs 0.0.0.0. The broker refuses that until it has LOWWATER_ADMIN_TOKEN.
ENV LOWWATER_DATA_DIR=/data LOWWATER_HTTP=0.0.0.0:8082 LOWWATER_KAFKA=0.0.0.0:9092
VOLUME /data
EXPOSE 8082 9092
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["lowwater", "health"]
ENTRYPOINT ["lowwater"]
CMD ["serve"]
