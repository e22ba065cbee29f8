# From the top of the repository: docker build -f deploy/containers/Dockerfile -t astrocyte .
ARG BUILD_IMAGE=rust:1.95-bookworm
# Its C library must be no older than the build image's.
ARG BASE_IMAGE=debian:bookworm-slim

FROM $BUILD_IMAGE AS build
ARG PROFILE=release
WORKDIR /source
COPY Cargo.toml Cargo.lock askama.toml ./
COPY src src
RUN cargo install --locked --path . --profile "$PROFILE" --root /installed \
    && rm -rf target

FROM $BASE_IMAGE
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /data
COPY --from=build /installed/bin/astrocyte /usr/local/bin/
USER 10001:10001
ENV ASTROCYTE_CONFIG=/data/astrocyte.toml
# With a read-only root, only here can a command write a file such as a backup.
WORKDIR /data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["astrocyte"]
