# CI does not build this image.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin anabranch

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 900 --user-group anabranch \
    && install -d -m 700 -o anabranch -g anabranch /data
COPY --from=build /source/target/release/anabranch /usr/local/bin/
USER anabranch
ENV ANABRANCH_DATA=/data ANABRANCH_LISTEN=0.0.0.0:9000 ANABRANCH_ADMIN_LISTEN=0.0.0.0:9001 \
    ANABRANCH_NODE_DIR=/data ANABRANCH_NODE_LISTEN=0.0.0.0:9100
VOLUME /data
EXPOSE 9000 9001 9100
ENTRYPOINT ["anabranch"]
CMD ["serve"]
