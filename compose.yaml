# One gateway, with its data in a named volume. docs/install.md says how to use it.

# Without this, the volume would be named after the directory that holds this file.
name: anabranch

services:
  anabranch:
    # The image that you loaded, or else one built from the Dockerfile. None is published, so none is pulled.
    image: anabranch:latest
    build: .
    pull_policy: never
    ports:
      # S3. Write "9000:9000" to open it to other machines.
      - "127.0.0.1:9000:9000"
      # The console, the admin API and metrics.
      - "127.0.0.1:9001:9001"
    volumes:
      - data:/data
    # These are taken from your shell or from .env. The first start generates those that are not set.
    environment:
      - ANABRANCH_ACCESS_KEY
      - ANABRANCH_SECRET_KEY
      - ANABRANCH_ADMIN_TOKEN
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    restart: unless-stopped
    # Time to finish the requests in flight.
    stop_grace_period: 2m

volumes:
  data:
