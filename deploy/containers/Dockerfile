# From the top of the repository: docker build -f deploy/containers/Dockerfile -t astrocyte .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md askama.toml ./
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /data
COPY --from=build /source/target/release/astrocyte /usr/local/bin/
USER 10001:10001
ENV ASTROCYTE_CONFIG=/data/astrocyte.toml
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["astrocyte"]
