# Builds the image from source. The tests do not build this file, but they hold its last stage against the image
# that packaging/build makes, whose settings are in packaging/image/config.json.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin anabranch

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --system --gid 900 anabranch \
    && useradd --system --uid 900 --gid 900 anabranch \
    && install -d -m 700 -o anabranch -g anabranch /data
COPY --from=build /source/target/release/anabranch /usr/local/bin/
USER 900:900
ENV ANABRANCH_DATA=/data ANABRANCH_LISTEN=0.0.0.0:9000 ANABRANCH_ADMIN_LISTEN=0.0.0.0:9001 \
    ANABRANCH_NODE_DIR=/data ANABRANCH_NODE_LISTEN=0.0.0.0:9100
VOLUME /data
EXPOSE 9000 9001 9100
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s --retries=3 CMD ["anabranch", "health"]
ENTRYPOINT ["anabranch"]
CMD ["serve"]
