# From the repository's root: docker build -f cluster/Dockerfile -t insitu .
# A test checks that this file copies what the build needs. The image itself has never been built.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock build.rs ./
COPY kernels kernels
COPY proto proto
COPY python python
COPY src src
RUN cargo install --locked --path . --root /built

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /cache /store /data
COPY --from=build /built/bin/insitu /usr/local/bin/insitu
USER 10001:10001
# A server or a coordinator, a shard, and Qdrant's REST and gRPC API.
EXPOSE 7700 7701 6333 6334
ENTRYPOINT ["insitu"]
