# The image of policy-sync and the portal. policy-sync holds the Wasm module, which its build script compiles.
FROM rust:1.95-bookworm AS build
RUN rustup target add wasm32-wasip1
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p policy-sync -p toolgate-portal && \
    cp target/release/policy-sync target/release/toolgate-portal /

FROM debian:bookworm-slim
# To fetch issuers' keys over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /policy-sync /toolgate-portal /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["policy-sync"]
