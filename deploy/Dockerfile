# From the repository's root:  docker build -f deploy/Dockerfile -t trunkline .
# A program that is already built, and lies there as `trunkline`, is taken as it is.
ARG BUILDER=rust:1.95-slim-bookworm
ARG BASE=debian:bookworm-slim

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN [ -f trunkline ] || { cargo build --release --locked && cp target/release/trunkline .; }

FROM ${BASE}
COPY --from=build /source/trunkline /usr/local/bin/
# A new volume takes its owner from the folder that it covers.
RUN mkdir -p /var/lib/trunkline /etc/trunkline && chown 7400:7400 /var/lib/trunkline /etc/trunkline
USER 7400:7400
WORKDIR /var/lib/trunkline
ENV TRUNKLINE_DATA=/var/lib/trunkline/data TRUNKLINE_KEY=/etc/trunkline/cluster.key \
    TRUNKLINE_LISTEN=0.0.0.0:7400 TRUNKLINE_HTTP=0.0.0.0:7480
EXPOSE 7400 7480 7500
HEALTHCHECK --interval=5s --start-period=60s CMD ["trunkline", "health", "--server", "127.0.0.1:7400"]
ENTRYPOINT ["trunkline"]
CMD ["--help"]
